"""The `cem-dolfinx` command."""

from cem_dolfinx.cli.command import main

__all__ = ["main"]
