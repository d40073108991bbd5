"""Jobs on a problem or a result: checks, predictions, profiles and regions."""
