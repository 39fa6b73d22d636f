from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cem_dolfinx.flow import Fluid
from cem_dolfinx.flow.discrete.pressure_field import PressureField, midway
from cem_dolfinx.output.fields import darcy_velocity
from cem_dolfinx.output.series import FieldSeries


def node_coordinates(model):
    return np.meshgrid(*model.grid.nodes, indexing="ij")


def index_of(folder):
    entries = ElementTree.parse(folder / "fields.pvd").iter("DataSet")
    return {float(entry.get("timestep")): entry.get("file") for entry in entries}


def test_velocity_is_exact_for_a_multilinear_pressure(model):
    x, y, *z = node_coordinates(model)
    velocity = darcy_velocity(model, PressureField(3 * x + x * y - 7 * sum(z)))

    x, y = (midway(along, range(model.grid.dim)) for along in (x, y))
    rock = model.rock
    flux = [rock.permeability * (3 + y), rock.permeability_y * x, rock.permeability * -7 * len(z)]
    expected = -np.stack(flux, axis=-1) / model.fluid.viscosity * rock.active[..., None]
    assert_allclose(velocity, expected, rtol=1e-6)


def test_velocity_takes_the_viscosity_and_the_permeability_at_the_cells_pressure(model):
    x, *_ = node_coordinates(model)
    pressure = PressureField(1e7 + 1e5 * x)
    fluid = Fluid.from_table([(1e7, 100.0, 1e-5), (2e7, 200.0, 4e-5)], 1.0, 2e7)
    soft = replace(model, fluid=fluid, rock=replace(model.rock, permeability_modulus=1e-7))

    share = midway(x, range(model.grid.dim)) / 100  # of the way between the rows
    viscosity = (100 + 100 * share) / (1e7 - 5e6 * share)
    expected = -model.rock.permeability * np.exp(share - 1) / viscosity * 1e5 * model.rock.active
    assert_allclose(darcy_velocity(soft, pressure)[..., 0], expected, rtol=1e-6)


def test_vtk_reads_every_value_in_its_place(model, tmp_path, read_vtr):
    pressure = np.random.default_rng(1).uniform(1e7, 2e7, node_coordinates(model)[0].shape)
    pressure.flat[0] = np.nan
    fields = {"cem": PressureField(pressure), "fine": PressureField(2 * pressure)}
    FieldSeries(tmp_path, model, every=1).write(0, fields)

    read, active = read_vtr(tmp_path / index_of(tmp_path)[0.0]), model.rock.active
    for name, nodes in zip("xyz", model.grid.nodes, strict=False):
        assert_array_equal(read[name], nodes)
    assert_array_equal(read["pressure_cem"], pressure)
    assert_array_equal(read["pressure_fine"], 2 * pressure)
    assert_array_equal(read["velocity_cem"], darcy_velocity(model, fields["cem"]))
    assert np.isfinite(read["velocity_cem"]).all()
    assert_array_equal(read["active"], active)
    assert_allclose(read["permeability"][active], model.rock.permeability[active], rtol=1e-6)
    assert_allclose(read["permeability_y"][active], model.rock.permeability_y[active], rtol=1e-6)


@pytest.mark.parametrize(
    ("every", "steps"), [(0, [0, 5]), (1, [0, 1, 2, 3, 4, 5]), (2, [0, 2, 4, 5]), (9, [0, 5])]
)
def test_the_first_and_the_last_step_are_always_written(model, tmp_path, every, steps):
    series = FieldSeries(tmp_path, model, every)
    assert [step for step in range(7) if series.includes(step)] == steps


def test_rewinding_drops_the_later_steps(model, tmp_path):
    series = FieldSeries(tmp_path, model, every=2)
    for step in (0, 2, 4):
        series.write(step, {"cem": PressureField(node_coordinates(model)[0])})
    assert list(index_of(tmp_path)) == [0, 30, 100]

    series.rewind(3)
    assert list(index_of(tmp_path)) == [0, 30]
    assert set(tmp_path.glob("fields/*")) == {tmp_path / f for f in index_of(tmp_path).values()}
