"""The `cem-dolfinx` script. It stands outside the package, whose import fails without DOLFINx."""

import os
import sys


def main() -> int:
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ[variable] = "1"  # or BLAS starts a thread per core in every rank as it loads
    try:
        from cem_dolfinx import cli
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return cli.main()
