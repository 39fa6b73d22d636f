"""Output where the cells around a grid node have different pressures there."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

from cem_dolfinx import flow
from cem_dolfinx.output.fields import darcy_velocity
from cem_dolfinx.output.series import FieldSeries

START = 2e7


def box(active, sources, **rock):
    return flow.FlowModel(
        grid=flow.Grid(tuple(np.linspace(10, 20 + a, n) for a, n in enumerate(active.shape))),
        rock=flow.Rock(**{"permeability": 1e-13, "porosity": 0.2, "active": active} | rock),
        fluid=flow.Fluid(1e-3, 1e-8, 850.0, START),
        initial_pressure=START,
        step_sizes=(1e4,),
        sources=tuple(
            flow.Source(tuple(slice(i, i + 1) for i in cell), rate) for cell, rate in sources
        ),
    )


def solved(model):
    run = flow.Reservoir(model).fine_run(formulation="density")
    run.finish()
    return MPI.COMM_WORLD.bcast(run.pressure_field())


@pytest.mark.parametrize("source", [(1, 1), (6, 6)])
def test_a_square_at_rest_shows_nothing_of_the_one_at_its_corner(source, tmp_path, read_vtr):
    first = np.zeros((8, 8), dtype=bool)
    first[:4, :4] = True
    driven, at_rest = (first, np.flip(first)) if first[source] else (np.flip(first), first)
    model = box(driven | at_rest, [(source, 1e-5)])
    FieldSeries(tmp_path, model, every=1).write(0, {"fine": solved(model)})

    read = read_vtr(tmp_path / "fields/step_00000.vtr")
    alone = darcy_velocity(model, solved(box(driven, [(source, 1e-5)])))[driven]
    assert_allclose(read["velocity_fine"][driven], alone, atol=1e-4 * abs(alone).max())
    assert not read["velocity_fine"][at_rest].any()
    assert_allclose(read["cell_pressure_fine"][at_rest], START, rtol=1e-10)
    assert np.isnan(read["cell_pressure_fine"][~model.rock.active]).all()
    assert np.isfinite(read["pressure_fine"][4, 4])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("cells", [(7, 6), (5, 4, 4)])
def test_each_region_looks_as_it_does_alone(cells):
    random = np.random.default_rng(3)
    active = random.random(cells) < (0.55 if len(cells) == 2 else 0.3)
    labels, _ = scipy.ndimage.label(active)
    largest = 1 + np.argsort(np.bincount(labels.ravel())[1:])[-3:]
    sources = {n: (np.argwhere(labels == n)[0], 1e-6 * n) for n in largest}
    model = box(active, sources.values())
    together = solved(model)
    assert together.split is not None

    rise, velocity = np.zeros(cells), np.zeros((*cells, 3))
    for n, source in sources.items():
        alone, own = solved(box(labels == n, [source])), labels == n
        rise[own] = alone.at_centres()[own] - START
        velocity[own] = darcy_velocity(model, alone)[own]
    assert_allclose(together.at_centres()[active] - START, rise[active], atol=1e-4 * rise.max())
    assert_allclose(darcy_velocity(model, together), velocity, atol=1e-3 * abs(velocity).max())


def test_impermeable_rock_keeps_its_initial_pressure_beside_flowing_rock():
    permeability = np.full((6, 3), 1e-13)
    permeability[3:] = 0.0
    model = box(np.ones((6, 3), dtype=bool), [((2, 1), 1e-4)], permeability=permeability)
    field = solved(replace(model, initial_pressure=flow.LinearPressure(0, START, 2 * START)))

    x = model.grid.nodes[0]
    initial = START * (1 + (x[1:] + x[:-1]) / 2 / x[-1])
    assert_allclose(field.at_centres()[3:].T, [initial[3:]] * 3, rtol=1e-12)
    assert abs(field.nodal[3] - START * (1 + x[3] / x[-1])).min() > 1e5
