"""The `bayescal` command."""

from bayescal.cli.app import main

__all__ = ["main"]
