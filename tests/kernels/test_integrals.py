from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cem_dolfinx.kernels.integrals import CompiledForm


def filled(V):
    function = fem.Function(V)
    function.x.array[:] = np.random.default_rng(1).random(len(function.x.array))
    function.x.scatter_forward()
    return function


@pytest.mark.ranks(1, 2)
def test_our_assembly_equals_that_of_dolfinx():
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 2, 2, ghost_mode=mesh.GhostMode.shared_facet)
    vector = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
    scalar = basix.ufl.element("Lagrange", "tetrahedron", 1)
    V = fem.functionspace(domain, basix.ufl.mixed_element([vector, scalar]))
    u, v, scale = filled(V), ufl.TestFunction(V), fem.Constant(domain, (2.0, 3.0))
    drift, rock = (filled(fem.functionspace(domain, e)) for e in (vector, ("DG", 0)))
    dx = ufl.Measure("dx", domain, subdomain_data=[(1, np.array([4, 1], dtype=np.int32))])
    F = rock * u[3] * v[0] * dx(1) + scale[1] * ufl.dot(drift, ufl.grad(u[1])) * v[3] * dx
    F += scale[0] * u[2] * v[2] * ufl.ds + ufl.jump(rock * u[0]) * v[1].dx(0)("-") * ufl.dS
    turned = filled(fem.functionspace(domain, ("RT", 1)))[0] * v[0] * ufl.dx
    for form in (F, turned):
        compiled = CompiledForm(form, {})
        expected = fem.assemble_vector(compiled.form)
        expected.scatter_reverse(dolfinx.la.InsertMode.add)
        found = compiled.assemble_vector()
        assert found == pytest.approx(expected.array[: len(found)], abs=1e-13)
