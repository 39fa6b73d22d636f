"""A problem that the multiscale space cannot help says so during its first solve."""

from mpi4py import MPI

import basix.ufl
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

from cem_dolfinx import CemWarning, MultiscaleProblem, MultiscaleSpace


def biot(permeability):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 20, 20)
    parts = [basix.ufl.element("Lagrange", "triangle", n, shape=s) for n, s in ((2, (2,)), (1, ()))]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    bcs = []
    for part, height in ((0, 0.0), (1, 1.0)):
        side = mesh.locate_entities_boundary(domain, 1, lambda x, h=height: abs(x[1] - h) < 1e-9)
        zero = fem.Function(W.sub(part).collapse()[0])
        dofs = fem.locate_dofs_topological((W.sub(part), zero.function_space), 1, side)
        bcs.append(fem.dirichletbc(zero, dofs, W.sub(part)))
    state, k = fem.Function(W), fem.Constant(domain, permeability)
    (u, p), (v, q), (w, r) = ufl.split(state), ufl.TestFunctions(W), ufl.TrialFunctions(W)
    energy = (inner(grad(w), grad(v)) + k * inner(grad(r), grad(q))) * dx
    footing = ufl.SpatialCoordinate(domain)[0] ** 4 * v[1] * ufl.ds
    F = ufl.action(energy, state) + (div(u) * q - p * div(v)) * dx + footing
    return MultiscaleProblem(F, state, MultiscaleSpace(energy, bcs=bcs, blocks=(5, 5), layers=1))


@pytest.mark.filterwarnings("error::cem_dolfinx.CemWarning")
def test_undrained_consolidation_names_the_fine_grid():
    biot(1.0).solve()
    with pytest.raises(CemWarning, match="FineGrid"):
        biot(1e-10).solve()
