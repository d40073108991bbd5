"""Runners that share calls among workers."""
