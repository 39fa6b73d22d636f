import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from cem_dolfinx.requirements_check import require_dolfinx


@pytest.mark.parametrize(
    ("module", "stand_in", "reason"),
    [
        ("mpi4py.MPI", None, "mpi4py cannot be imported"),
        ("dolfinx", None, "DOLFINx cannot be imported"),
        ("dolfinx", SimpleNamespace(), "not an installed DOLFINx"),
        ("dolfinx", SimpleNamespace(__version__="0.9.0"), "0.9.0 is too old"),
        ("petsc4py.PETSc", None, "petsc4py cannot be imported"),
        ("petsc4py.PETSc", SimpleNamespace(ScalarType=np.complex128), "complex128"),
        ("slepc4py.SLEPc", None, "slepc4py cannot be imported"),
    ],
)
def test_an_unsuitable_build_is_named_with_what_to_install(monkeypatch, module, stand_in, reason):
    require_dolfinx()
    monkeypatch.setitem(sys.modules, module, stand_in)
    with pytest.raises(ImportError, match=rf"(?s){reason}.*conda install"):
        require_dolfinx()


def test_the_script_gives_the_advice_without_a_traceback(pytestconfig):
    code = (
        "import sys, _cem_dolfinx_script as script;"
        "sys.modules['dolfinx'] = None;"
        "sys.exit(script.main())"
    )
    result = subprocess.run(
        [sys.executable, "-c", code, "example"],
        cwd=pytestconfig.rootpath,
        env=dict(os.environ),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 1
    assert result.stderr.startswith("error: DOLFINx cannot be imported")
    assert "pip install" in result.stderr
