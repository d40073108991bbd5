"""The methods that reweight a microsimulation's lives, and what they share."""
