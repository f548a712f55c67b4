"""The `migcore` command."""

from migcore.cli._commands import main

__all__ = ["main"]
