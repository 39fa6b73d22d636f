"""Graded grids, logarithmic steps, heads, and the units of the field."""

import numpy as np
import pytest

from cem_dolfinx.case import load_case, write_example
from cem_dolfinx.case.units import Kind, to_si
from cem_dolfinx.errors import CemWarning, InputError
from cem_dolfinx.flow.model import cell_index
from cem_dolfinx.flow.physics.network import cell_centres

WEIGHT = 9806.65


@pytest.fixture
def pumping(tmp_path):
    path = write_example("pumping", tmp_path)
    return lambda *overrides: load_case(path, overrides)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1 Mscf/s", 28.316846592), ("2 MMscf/day", 0.655482560), ("60 gal/min", 3.785411784e-3)],
)
def test_rates_of_the_field(text, value):
    assert to_si(text, Kind.RATE) == pytest.approx(value, rel=1e-8)


def test_a_mass_rate_is_a_volume_at_the_reference_density(load):
    case = load('sources=[{cells="0,0,0", rate="85 t/day"}]', "output.units.rate=t/day")
    assert case.model.sources[0].rate * 86400 == pytest.approx(100)
    assert case.shown.rate.of(case.model.sources[0].rate) == pytest.approx(85)
    assert case.shown.volume.of(100.0) == pytest.approx(85)
    with pytest.raises(InputError, match="wrong kind of unit"):
        to_si("85 t/day", Kind.RATE)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(5))
def test_each_point_is_the_centre_of_a_cell_that_grows_smoothly(pumping, seed):
    points = np.random.default_rng(seed).permuted(np.tile(np.arange(-3, 4) * 37.0, (2, 1)), axis=1)
    keys = ("wells.0", "probes.0", "probes.1")
    placed = [f'{key}.at=["{x} m", "{y} m"]' for key, x, y in zip(keys, *points, strict=False)]
    case = pumping(*placed, 'grid={graded={smallest="1 m", reach="5 km", layers=["2 m", "5 m"]}}')
    model = case.model
    for box, point in zip([model.wells[0].cells, *model.probes.values()], points.T, strict=False):
        centres = cell_centres(model.grid, cell_index(box, model.grid))
        np.testing.assert_allclose(centres[:, :2] + case.shown.corner, [point] * 2, atol=1e-6)
    for widths in model.grid.spacing[:2]:
        ratios = np.exp(np.abs(np.diff(np.log(widths))))
        assert ratios.max() < 2
        assert ratios[0] == pytest.approx(1.3, abs=0.02)
        assert widths.sum() > 10_000


def test_a_point_that_has_to_move_is_named(pumping):
    with pytest.warns(CemWarning, match=r"probes\.0\.at: .* moved by 0\.3 m"):
        pumping('probes.0.at=["5 m", "0.3 m"]')


def test_steps_start_again_after_each_change(pumping):
    sizes = np.array(pumping("time.per_decade=10").model.step_sizes)
    ends = np.cumsum(sizes)
    (change,) = np.flatnonzero(np.isclose(ends, 720 * 60, rtol=1e-13))
    assert sizes[[0, change + 1]] == pytest.approx(6)
    assert ends[-1] == pytest.approx(1440 * 60)
    assert np.diff(np.log10(ends[: change + 1])) == pytest.approx(0.1, rel=0.03)


def test_an_aquifer_has_its_conductivity_its_storage_and_its_heads(pumping, tmp_path):
    np.save(tmp_path / "k.npy", np.full((3, 2), 30.0))
    case = pumping(
        'grid={cells=[3, 2], cell_size="100 m"}',
        'rock.conductivity={file="k.npy", unit="m/day"}',
        "boundary.xmin.head=120 ft",
        "wells.0.head_limit=20 m",
        "wells.0.casing_radius=0.1 m",
    )
    model, heads = case.model, case.shown.heads
    fluid, well = model.fluid, model.wells[0]
    np.testing.assert_allclose(model.rock.permeability * WEIGHT / fluid.viscosity, 30 / 86400)
    assert model.rock.porosity * fluid.compressibility * WEIGHT == pytest.approx(4e-5)
    assert model.boundary["xmin"] - model.initial_pressure == pytest.approx(1.576 * WEIGHT)
    assert heads.head(well.controls[0].pressure_limit) == pytest.approx(20)
    assert well.storage * WEIGHT == pytest.approx(np.pi * 0.01)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("rock.permeability=1 D", "rock.permeability: with initial.head, give conductivity"),
        ("boundary.xmin.pressure=1 bar", "boundary.xmin.pressure: with initial.head, give head"),
        ("fluid.viscosity=1 cP", "fluid: a case with initial.head has none"),
        ("initial.head=3 bar", "initial.head: 'bar' is the wrong kind"),
        ("rock={conductivity='1 m/s'}", "rock.specific_storage: missing"),
        ("time.steps=4", "logarithmic steps take first and end"),
        ("time.per_decade=1000000000", "time.per_decade: the limit is"),
        ("grid.cells=[3, 3]", "grid.graded takes its place"),
        ("probes=[{name='a', cells='0,0'}]", "probes.0.at: missing"),
        ("grid={cells=[2, 2], cell_size='9 m'}", "probes.0.at: x = 25 m is outside the grid"),
        ("output.units.time=m", "output.units.time: 'm' is the wrong kind"),
    ],
)
def test_a_slip_is_named(pumping, override, message):
    with pytest.raises(InputError, match=message):
        pumping(override)


def test_conductivity_needs_heads(load):
    with pytest.raises(InputError, match=r"rock\.conductivity: it needs initial\.head"):
        load("rock.conductivity=1 m/day")
