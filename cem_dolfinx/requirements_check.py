"""A plain message, in place of an obscure failure, when FEniCSx is missing or unsuitable."""

import importlib
import re
import sys
from types import ModuleType

_OLDEST_DOLFINX = (0, 11)

_ADVICE = """\
cem_dolfinx needs DOLFINx 0.11 or later in double-precision real numbers, with mpi4py, petsc4py
and slepc4py. Install one of:
  Linux on x86-64:  pip install "dolfinx-solver-real>=0.11,<0.12"
  conda:            conda install -c conda-forge fenics-dolfinx=0.11 slepc4py "petsc=*=real*"
  Debian sid:       apt install python3-dolfinx-real python3-slepc4py-real
  Docker:           the image dolfinx/dolfinx:v0.11.0"""


def require_dolfinx() -> None:
    """Import DOLFINx, or raise an `ImportError` that says what to install."""
    _imported("mpi4py.MPI", "mpi4py")  # first: the PETSc in the wheel needs its MPI library loaded
    dolfinx = _imported("dolfinx", "DOLFINx")
    # A folder named dolfinx, such as a checkout, imports too, and has no version.
    version = getattr(dolfinx, "__version__", None)
    if version is None:
        raise _unsuitable(f"{dolfinx!r} is not an installed DOLFINx")
    if tuple(int(part) for part in re.findall(r"\d+", version)[:2]) < _OLDEST_DOLFINX:
        raise _unsuitable(f"DOLFINx {version} is too old")
    scalar = _imported("petsc4py.PETSc", "petsc4py").ScalarType.__name__
    if scalar != "float64":
        raise _unsuitable(f"this DOLFINx and its PETSc are built for {scalar} numbers")
    _imported("slepc4py.SLEPc", "slepc4py")


def _imported(module: str, title: str) -> ModuleType:
    # DOLFINx reads the arguments as it loads, and fails on bytes that the locale cannot decode.
    arguments = sys.argv
    sys.argv = [
        word.encode("utf-8", "surrogateescape").decode(errors="replace") for word in arguments
    ]
    try:
        return importlib.import_module(module)
    except (ImportError, OSError, RuntimeError) as error:  # the last: mpi4py finds no MPI library
        raise _unsuitable(f"{title} cannot be imported ({error})") from None
    finally:
        sys.argv = arguments


def _unsuitable(reason: str) -> ImportError:
    return ImportError(f"{reason}.\n{_ADVICE}", name="dolfinx")
