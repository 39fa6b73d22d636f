"""`python -m cem_dolfinx` is the `cem-dolfinx` command."""

from cem_dolfinx.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
