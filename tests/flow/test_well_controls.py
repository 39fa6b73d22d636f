"""Groups, uptime, tubing and the other limits of a well, against their own equations."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize

from cem_dolfinx import InputError
from cem_dolfinx.flow import (
    FlowModel,
    Fluid,
    Grid,
    Group,
    GroupControl,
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
