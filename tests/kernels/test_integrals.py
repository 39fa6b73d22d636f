import re
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from cem_dolfinx.compiler import processor_features
from cem_dolfinx.kernels import lanes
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


needs_lanes = pytest.mark.skipif(b"avx2" not in processor_features(), reason="needs AVX2")


def partly_bent(cell):
    """Sheared cells, which fill no whole number of lanes. Those beyond x = 0.6 are bent too."""
    kind = getattr(mesh.CellType, cell)
    if cell == "quadrilateral":
        domain = mesh.create_unit_square(MPI.COMM_WORLD, 9, 7, kind)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, 7, 3, 3, kind)
    x, y, _ = domain.geometry.x.T
    y += np.maximum(x - 0.6, 0) * y**2 + 0.25 * x
    return domain


@needs_lanes
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron", "tetrahedron"])
def test_several_cells_at_once_give_what_dolfinx_gives(cell, monkeypatch):
    monkeypatch.setattr(lanes, "LEAST_CELLS", 0)
    domain = partly_bent(cell)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, rock = filled(V), ufl.TestFunction(V), filled(fem.functionspace(domain, ("DG", 0)))
    x, scale = ufl.SpatialCoordinate(domain), fem.Constant(domain, (2.0, 3.0))
    some = ufl.And(ufl.gt(rock, 0.5), ufl.Not(ufl.lt(scale[0] * u[0], 1)))
    law = ufl.conditional(some, ufl.exp(u[1]), ufl.max_value(u[0], 0.4) ** 1.5) / scale[1]
    dx = ufl.dx(domain, subdomain_data=[(1, np.array([4, 1], dtype=np.int32))], degree=2)
    F = law * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + ufl.sin(x[1]) * v[0] * dx(1)
    compiled = CompiledForm(F + u[0] * v[1] * ufl.ds, {})
    assert [bool(each.in_lanes.general) for each in compiled.integrals] == [True, True, False]
    expected = fem.assemble_vector(compiled.form)
    expected.scatter_reverse(dolfinx.la.InsertMode.add)
    found = compiled.assemble_vector()
    assert found == pytest.approx(expected.array[: len(found)], abs=1e-12)


@needs_lanes
@pytest.mark.parametrize(("cell", "order"), [("quadrilateral", 2), ("hexahedron", 1)])
def test_lanes_serve_mixed_spaces_and_several_rules(cell, order, monkeypatch):
    monkeypatch.setattr(lanes, "LEAST_CELLS", 0)
    domain = partly_bent(cell)
    parts = [basix.ufl.element("Lagrange", cell, n) for n in (order, 1)]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    u, v = filled(V), ufl.TestFunction(V)
    F = u[1] ** 2 * ufl.dot(ufl.grad(u[0]), ufl.grad(v[1])) * ufl.dx(degree=4)
    F += u[0] * v[1].dx(0) * ufl.dx(degree=2) + u[1].dx(1) * v[0] * ufl.dx(degree=0)
    F += u[0] * u[1] * v[0] * ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 1})
    compiled = CompiledForm(F, {})
    assert all(all(each.in_lanes) for each in compiled.integrals)
    expected = fem.assemble_vector(compiled.form).array
    assert compiled.assemble_vector() == pytest.approx(expected, abs=1e-13)


@needs_lanes
def test_exponentials_are_exact_to_rounding_on_both_sides_of_the_series(monkeypatch):
    monkeypatch.setattr(lanes, "LEAST_CELLS", 0)
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 256)
    x = fem.Function(fem.functionspace(domain, ("DG", 0)))
    # The series serves computed exponents; a coefficient that is read as it is goes to the library.
    (integral,) = CompiledForm(256 * ufl.exp(2 * x) * ufl.dx, {}).integrals
    assert integral.in_lanes.general
    for reach in (0.0999, 0.4, 30.0):
        x.x.array[:] = np.linspace(-reach, reach, 256) / 2
        x.x.array[100] = np.nan
        expected = np.exp(2 * x.x.array[x.function_space.dofmap.list[:, 0]])
        np.testing.assert_allclose(integral.tensors(np.empty(0), 0), expected, rtol=1e-15)


@needs_lanes
def test_matrices_and_weighted_functionals_in_lanes(monkeypatch):
    monkeypatch.setattr(lanes, "LEAST_CELLS", 0)
    u = filled(fem.functionspace(partly_bent("quadrilateral"), ("Lagrange", 1)))
    energy = ufl.sqrt(1 + ufl.grad(u) ** 2) * ufl.dx(degree=2)
    for rank, form in ((0, energy), (2, ufl.derivative(ufl.derivative(energy, u), u))):
        (ours,) = CompiledForm(form, {}).integrals
        assert all(ours.in_lanes)
        expected = replace(ours, in_lanes=lanes.InLanes()).tensors(np.empty(0), rank)
        assert ours.tensors(np.empty(0), rank) == pytest.approx(expected, abs=1e-13)
        if not rank:
            total, weights = np.zeros(1), np.arange(len(ours), dtype=float)
            ours.add_to(total, np.empty(0), weights)
            assert total[0] == pytest.approx(weights @ expected, rel=1e-13)


@needs_lanes
@pytest.mark.parametrize("fault", [("_ARRAY", "_STATEMENT"), ("_HEAD",)])
def test_a_kernel_that_cannot_be_rewritten_or_built_stays_scalar(fault, monkeypatch):
    monkeypatch.setattr(lanes, "LEAST_CELLS", 0)
    for name in fault:
        monkeypatch.setattr(lanes, name, "#error\n" if name == "_HEAD" else re.compile("never"))
    compiled = CompiledForm(2 * ufl.dx(mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)), {})
    assert not any(compiled.integrals[0].in_lanes)
    assert compiled.assemble_scalar() == pytest.approx(2.0)
