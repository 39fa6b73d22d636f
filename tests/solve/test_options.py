from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

from cem_dolfinx import FineGrid, InputError, MultiscaleProblem, MultiscaleSpace

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.fixture
def forms(channels):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    V, kappa = fem.functionspace(domain, ("Lagrange", 1)), channels(domain, 1e2)
    bcs = [fem.dirichletbc(0.5, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    v = ufl.TestFunction(V)
    return V, kappa * inner(grad(ufl.TrialFunction(V)), grad(v)) * dx, 3 * v * dx, bcs


def solved(forms, space, **options):
    V, a, L, _ = forms
    u, v = fem.Function(V), a.arguments()[0]
    F = a(v, u) + u**3 * v * dx - L
    problem = MultiscaleProblem(F, u, space, corrector_tolerance=None, petsc_options=options)
    problem.solve()
    return problem


@pytest.mark.ranks(1, 2)
def test_a_linear_problem_is_a_equals_l(forms, energy_error):
    V, a, L, bcs = forms
    exact = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="exact_", petsc_options=LU).solve()
    for space in (MultiscaleSpace(a, bcs=bcs, blocks=(3, 3)), FineGrid(V, bcs=bcs)):
        problem = MultiscaleProblem(
            a == L, fem.Function(V), space, tolerance=1e-4, petsc_options=LU
        )
        assert energy_error(a, problem.solve(), exact) < 1e-4
    with pytest.raises(InputError, match="bilinear form a and a linear form L"):
        MultiscaleProblem(ufl.equation.Equation(L, a), fem.Function(V), space)


@pytest.mark.filterwarnings("ignore::cem_dolfinx.CemWarning")
def test_the_tolerances_of_the_snes_stop_it(forms, capfd):
    space = MultiscaleSpace(forms[1], bcs=forms[3], blocks=(3, 3))
    usual = solved(forms, space, snes_monitor=None, snes_error_if_not_converged=True)
    norms = [float(line.split()[-1]) for line in capfd.readouterr().out.splitlines()]
    assert len(norms) == usual.iterations + 1
    assert 0 < norms[-1] < 1e-5 * norms[0]
    assert solved(forms, space, snes_atol=1.01 * norms[2]).iterations == 2
    assert solved(forms, space, snes_atol=1e9).iterations == 0
    for name in ("snes_rtol", "snes_stol"):
        assert 0 < solved(forms, space, **{name: 0.05}).iterations < usual.iterations
    searched = solved(forms, space, snes_linesearch_type="bt", snes_type="newtonls")
    assert searched.u.x.array == pytest.approx(usual.u.x.array, abs=1e-5)


def test_the_fine_grid_takes_the_options_of_its_ksp(forms, capfd):
    grid = FineGrid(forms[0], bcs=forms[3])
    direct = solved(forms, grid)
    iterative = solved(forms, grid, ksp_type="bcgs", pc_type="jacobi", ksp_view=None)
    assert np.abs(direct.u.x.array - iterative.u.x.array).max() < 1e-5
    assert "bcgs" in capfd.readouterr().out


@pytest.mark.parametrize(
    "option",
    [("pc_type", "gamg"), ("ksp_type", "cg"), ("snes_type", "vinewtonrsls"), ("snes_rtoll", 1)],
)
def test_other_options_are_refused_by_name(forms, option):
    space = MultiscaleSpace(forms[1], bcs=forms[3], blocks=(2, 2))
    with pytest.raises(InputError, match="{} = {}".format(*option)):
        solved(forms, space, **dict([option]))
