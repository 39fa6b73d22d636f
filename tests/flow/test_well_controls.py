"""Groups, uptime, tubing and the other limits of a well, against their own equations."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize

from cem_dolfinx import InputError
from cem_dolfinx.flow import (
    Factors,
    FlowModel,
    Fluid,
    Grid,
    Group,
    GroupControl,
    Hydrostatic,
    Reservoir,
    Rock,
    ShutIn,
    Well,
    WellControl,
)
from cem_dolfinx.flow.model import Tubing

pytestmark = pytest.mark.filterwarnings("ignore:the steps are too long", "ignore:.*cannot flow")

BAR, DAY, START = 1e5, 86400.0, 200e5
INDEX = 1e-3 / DAY / BAR  # gives 1 m³/day for each bar


def tanks(*wells, start=START, size=1e6, compressibility=1e-9, **fields):
    """Cells that do not touch, by default so large that no well moves their pressure."""
    rock = Rock(1e-30, 0.2, permeability_y=1e-13, compressibility=1e-15)
    fluid = Fluid(1e-3, compressibility, 1000.0, START)
    grid, steps = Grid.uniform((3, 1), size, size), fields.pop("steps", (DAY,))
    return FlowModel(grid, rock, fluid, start, steps, wells=wells, scheme="two-point", **fields)


def well(name, index, *cells, **control):
    """A producer, unless the control says otherwise, with a limit 100 bar down."""
    cells = tuple((cell, 0) for cell in cells or [0])
    given = {"role": "producer"} | ({} if "rate" in control else {"pressure": 100 * BAR}) | control
    return Well(name, cells, 0.1, (WellControl(**given),), indices=(index * INDEX,) * len(cells))


def daily(model):
    """[step, well], produced."""
    reports = Reservoir(model).fine_run().finish()
    return -DAY * np.array([list(report.well_rates.values()) for report in reports])


def group(name, **control):
    return Group(name, (GroupControl(**control),))


def test_a_target_is_shared_by_potentials_and_wells_make_up_for_each_other():
    wells = [
        well("A", 1, group="G"),
        well("B", 3, group="G"),
        well("limited", 4, group="G", rate_limit=20 / DAY),
        well("free", 0.3, group="G", follows_group=False),
        well("outside", 1),
    ]
    model = tanks(*wells, groups=(group("G", production=250 / DAY),))
    assert daily(model)[0] == pytest.approx([50, 150, 20, 30, 100])


def test_groups_nest_and_reinject():
    wells = [
        well("A", 3, group="low", uptime=0.5),
        well("B", 1, group="top", guide_rate=1.0),
        well("C", 1, group="top", guide_rate=3.0),
        well("I", 9, group="top", role="injector", pressure=300 * BAR),
    ]
    wells[0] = replace(wells[0], controls=(replace(wells[0].controls[0], guide_rate=50.0),))
    groups = (
        group("low", production=40 / DAY, parent="top", uptime=0.75),
        group("top", production=110 / DAY, reinjection=0.5),
    )
    assert daily(tanks(*wells, groups=groups))[0] == pytest.approx([30, 20, 60, -55])


def test_a_well_has_its_flowing_pressure_for_its_uptime():
    (report,) = Reservoir(tanks(well("A", 1, rate=-50 / DAY, uptime=0.8))).fine_run().finish()
    assert report.well_rates["A"] * DAY == pytest.approx(-40)
    assert report.well_pressures["A"] == pytest.approx(150 * BAR)


def test_a_reservoir_rate_is_at_the_mean_pressure():
    start = np.array([[150], [200], [400]]) * BAR
    model = tanks(
        well("A", 9, reservoir_rate_limit=10 / DAY), start=start, compressibility=1e-8, size=1e3
    )
    assert daily(model)[0] == pytest.approx(10 * np.exp(1e-8 * 50 * BAR))


def test_a_ban_on_crossflow_closes_the_cells_that_would_take_fluid():
    start = np.array([[150], [200], [210]]) * BAR
    pressures = []
    for crossflow in (True, False):
        own = well("A", 1, 0, 1, 2, rate=-20 / DAY, crossflow=crossflow)
        (report,) = Reservoir(tanks(own, start=start, compressibility=1e-14)).fine_run().finish()
        pressures.append(report.well_pressures["A"] / BAR)
    assert pressures == pytest.approx([180, 195], rel=1e-5)


def test_non_darcy_skin_gives_the_quadratic_law():
    rate = daily(tanks(well("A", 2, non_darcy=(0.03 * DAY,), uptime=0.5)))[0, 0] / 0.5
    assert rate / 2 * (1 + 0.03 * rate) == pytest.approx(100)


RATES = np.array([5.0, 20, 50, 100, 200])
LIFT = 100 + 300 / RATES + RATES**2 / 300  # in bar: it first falls with the rate, as for wet gas


def tubing(lift):
    return Tubing(0.0, tuple(RATES / DAY), (0.0, 50 * BAR), ((*lift * BAR,), (*(lift + 50) * BAR,)))


@pytest.mark.parametrize(("index", "head"), [(1, 20), (3, 35), (50, 10), (0.1, 45)])
def test_a_limit_at_the_head_gives_the_stable_point_of_the_tubing(index, head):
    def surplus(rate):
        beyond = max(rate - 200, 0) * (LIFT[-1] - LIFT[-2]) / 100
        return 200 - rate / index - head - np.interp(rate, RATES, LIFT) - beyond

    exact = scipy.optimize.brentq(surplus, 20, 1000) if surplus(20) > 0 else 0.0
    own = well("A", index, tubing=tubing(LIFT), head_pressure_limit=head * BAR)
    assert daily(tanks(own))[0, 0] == pytest.approx(exact, rel=1e-6)


def test_a_well_loads_up_as_its_tank_empties():
    own = well("A", 1, tubing=tubing(LIFT), head_pressure_limit=20 * BAR, shut_in=ShutIn())
    rates = daily(tanks(own, size=300.0, steps=(100 * DAY,) * 14))[:, 0]
    flowing = rates[rates > 0]
    assert 3 < len(flowing) < 14
    assert flowing.min() >= 20  # where the curve turns steeper than the rock's line
    assert (rates[len(flowing) :] == 0).all()


@pytest.mark.ranks(1, 2)
def test_a_well_below_its_least_rate_closes_until_a_test_finds_it_fit():
    """An injector fills the tank again, by 10 bar in a step."""
    rule = ShutIn(least_rate=40 / DAY, test_interval=25 * DAY)
    injector = well("I", 1, rate=0.0, role="injector")
    controls = (*injector.controls, WellControl(40 * DAY, 20 / DAY))
    model = tanks(
        well("A", 1, shut_in=rule),
        replace(injector, controls=controls),
        size=100.0,
        steps=(10 * DAY,) * 10,
    )
    pressure, expected, closed_at = 200.0, [], None
    for step in range(10):
        if closed_at is not None and step - closed_at >= 2.5:
            closed_at = None if pressure - 100 >= 40 else step
        inflow, index = 20.0 * (step >= 4), 1.0 * (closed_at is None)
        pressure = (2 * pressure + inflow + 100 * index) / (2 + index)
        expected.append(index * (pressure - 100))
        closed_at = step if 0 < expected[-1] < 40 else closed_at
    assert 0 in expected[:-1]
    assert daily(model)[:, 0] == pytest.approx(expected, rel=0.02)
    assert expected[-2] > 0


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ((), "wells.0.group: there is no group 'G'"),
        ((group("G", parent="H"), group("H", parent="G")), "its own ancestor"),
        ((group("G", production=-1.0),), "groups.0.production: it is negative"),
    ],
)
def test_a_faulty_group_is_refused(groups, message):
    with pytest.raises(InputError, match=message):
        Reservoir(tanks(well("A", 1, group="G"), groups=groups))


def field(time_tolerance=None):
    """Gas under gravity, in which each well holds another kind of control."""
    rows = [(p * BAR, 0.8 * p, 1e-5 + 5e-8 * p) for p in np.linspace(20, 400, 8)]
    controls = {
        "shared": {"group": "G", "uptime": 0.8, "non_darcy": (3.0, 1.0)},
        "sharing": {"group": "G", "pressure": 150 * BAR, "crossflow": False},
        "lifted": {
            "tubing": Tubing(
                0.0, (0.0, 0.5, 2.0), (50 * BAR,), ((150 * BAR, 160 * BAR, 250 * BAR),)
            ),
            "head_pressure_limit": 50 * BAR,
        },
        "voided": {"role": "injector", "pressure": 350 * BAR, "reservoir_rate_limit": 4e-3},
        "steady": {"rate": -0.1, "uptime": 0.5},
    }
    wells = tuple(
        replace(
            well(name, 0, **own),
            cells=np.s_[n : n + 1, n % 2 * 4 : n % 2 * 4 + 1, :],
            indices=None,
            datum_depth=0.0,
        )
        for n, (name, own) in enumerate(controls.items())
    )
    rock = Rock(2e-15 * np.exp(np.random.default_rng(0).normal(size=(6, 5, 2))), 0.2)
    return FlowModel(
        Grid.uniform((6, 5, 2), (100.0, 100.0, 10.0)),
        rock,
        Fluid.from_table(rows, 0.8, START),
        Hydrostatic(0.0, START),
        (10 * DAY,) * 3,
        wells=wells,
        scheme="two-point",
        gravity=9.81,
        groups=(group("G", production=0.6),),
        time_tolerance=time_tolerance,
    )


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("time_tolerance", [None, 0.02])
def test_the_gradient_passes_through_every_control(time_tolerance):
    model, random = field(time_tolerance), np.random.default_rng(1)
    run, names = Reservoir(model).fine_run(), [each.name for each in model.wells]
    modes = run.finish()[-1].well_modes
    assert list(modes.values()) == ["group", "group", "tubing", "reservoir rate", "rate"]
    on_rates, on_pressures = random.normal(size=(2, 5, 3)) * [[[1.0]], [[1 / 50 / BAR]]]
    found = run.gradient(
        well_rates=dict(zip(names, on_rates, strict=True)),
        well_pressures=dict(zip(names, on_pressures, strict=True)),
    )
    way, size = random.normal(size=model.grid.cells), 1e-3

    def slope(change):
        def objective(amount):
            reports = run.rerun(**change(amount)).finish()
            rates, pressures = (
                np.array([list(getattr(report, kind).values()) for report in reports]).T
                for kind in ("well_rates", "well_pressures")
            )
            return np.sum(on_rates * rates + on_pressures * pressures)

        return pytest.approx((objective(size) - objective(-size)) / (2 * size), rel=2e-3)

    def retargeted(number, kind):
        (own,) = model.wells[number].controls
        return lambda x: {
            "well_controls": {names[number]: [replace(own, **{kind: getattr(own, kind) * (1 + x)})]}
        }

    assert np.sum(found.permeability * way) == slope(
        lambda x: {"factors": Factors(np.exp(x * way))}
    )
    assert found.wells["shared"] == slope(
        lambda x: {"factors": Factors(wells={"shared": np.exp(x)})}
    )
    assert found.targets["sharing"].sum() * 150 * BAR == slope(retargeted(1, "pressure"))
    assert found.targets["steady"].sum() * -0.1 == slope(retargeted(4, "rate"))


def test_scenarios_keep_a_groups_target():
    model = field()
    (own,) = model.wells[-1].controls
    controls = [{"steady": [replace(own, rate=rate)]} for rate in np.linspace(-0.05, -0.4, 12)]
    reservoir = Reservoir(model)
    found = reservoir.multiscale_run().scenarios(well_controls=controls)
    assert found.well_rates["shared"] + found.well_rates["sharing"] == pytest.approx(-0.6)
    exact = reservoir.fine_run().rerun(well_controls=controls[7]).finish()
    for name in ("shared", "lifted", "voided"):
        expected = [report.well_rates[name] for report in exact]
        assert found.well_rates[name][7] == pytest.approx(expected, rel=0.01)


def test_a_closed_well_stays_closed_in_a_restored_run():
    own = well("A", 1, shut_in=ShutIn(least_rate=150 / DAY))
    reservoir = Reservoir(tanks(own, steps=(DAY,) * 3))
    first, second = reservoir.fine_run(), reservoir.fine_run()
    assert first.advance().well_modes == {"A": "pressure"}
    second.restore(first.state())
    assert [report.well_modes["A"] for report in second.finish()] == ["shut", "shut"]
