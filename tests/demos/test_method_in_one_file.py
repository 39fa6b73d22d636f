"""The demo that uses none of the package must find what the package finds."""

import re
import runpy
from pathlib import Path

from mpi4py import MPI  # noqa: F401 - it must load before DOLFINx

import numpy as np
import pytest
import ufl
from dolfinx import fem

from cem_dolfinx import MultiscaleProblem, MultiscaleSpace

SCRIPT = Path(__file__).parents[2] / "demos" / "method_in_one_file.py"


@pytest.mark.filterwarnings("ignore:the estimated energy error")
def test_it_gives_the_eigenvalues_and_the_solution_of_the_package():
    assert not re.search(r"cem_dolfinx|support", SCRIPT.read_text())
    demo = runpy.run_path(str(SCRIPT))
    p, expected = demo["p"], demo["multiscale"].array
    space = MultiscaleSpace(
        demo["energy"] * ufl.dx,
        weight=demo["weight"] * ufl.dx,
        bcs=[fem.dirichletbc(0.0, demo["edge"], demo["V"])],
        blocks=(demo["BLOCKS"],) * 2,
        modes=demo["MODES"],
        layers=demo["LAYERS"],
        variant="relaxed",
        patch_rtol=1e-10,
    )
    assert np.concatenate(space.eigenvalues) == pytest.approx(demo["eigenvalues"], abs=1e-6)
    p.x.array[:] = 0.0
    MultiscaleProblem(demo["F"], p, space, corrector_tolerance=None).solve()
    method_s_error = np.abs(expected - demo["fine"].array).max()
    assert np.abs(p.x.array - expected).max() < 0.01 * method_s_error
    assert 0 < demo["error"] < 0.1
