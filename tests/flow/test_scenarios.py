"""Schedules for a real gas, against fine runs."""

from dataclasses import replace

import numpy as np
import pytest

from cem_dolfinx import CemWarning, InputError
from cem_dolfinx.flow import Factors, FlowModel, Fluid, Grid, Reservoir, Rock, Well, WellControl

BAR, DAY, STEPS = 1e5, 86400.0, 4
TABLE = [[10 * BAR, 6.5, 1.3e-5], [110 * BAR, 78, 1.55e-5], [300 * BAR, 193, 2.8e-5]]


@pytest.fixture(scope="module")
def reservoir():
    permeability = 1e-16 * np.exp(1.5 * np.random.default_rng(3).normal(size=(20, 20)))
    wells = (
        Well("P", np.s_[4:5, 5:6], 0.1, (WellControl(pressure=150 * BAR),)),
        Well("I", np.s_[14:15, 12:13], 0.1, (WellControl(rate=0.0),)),
    )
    rock = Rock(permeability, 0.1, permeability_modulus=4e-3 / BAR)
    grid, gas = Grid.uniform((20, 20), 20.0, 10.0), Fluid.from_table(TABLE, 0.75, 200 * BAR)
    return Reservoir(FlowModel(grid, rock, gas, 200 * BAR, (30 * DAY,) * STEPS, wells=wells))


def errors(reservoir, found, number, pressures, rates):
    """Of the producer's rate, of the injector's pressure and of the last field."""
    times = 30 * DAY * np.arange(STEPS)
    controls = {
        "P": [WellControl(t, pressure=p) for t, p in zip(times, pressures[:, 0], strict=True)],
        "I": [WellControl(t, rate=q) for t, q in zip(times, rates[:, 1], strict=True)],
    }
    fine = reservoir.fine_run().rerun(well_controls=controls)
    reports, field = fine.finish(), fine.pressure()
    rate = np.array([each.well_rates["P"] for each in reports])
    pressure = np.array([each.well_pressures["I"] for each in reports])
    ours, change = found.pressure(number), np.ptp(pressures[:, 0], axis=0) + 50 * BAR
    return max(
        np.abs(found.well_rates["P"][number] - rate).max() / np.abs(rate).max(),
        np.abs(found.well_pressures["I"][number] - pressure).max() / change,
        0.0 if field is None else np.abs(ours - field).max() / change,
    )


@pytest.mark.ranks(1, 2)
def test_a_call_serves_the_next_and_a_well_that_opens_is_learnt(reservoir, tmp_path):
    pressures = BAR * np.random.default_rng(0).uniform(60, 180, (30, STEPS, 2))
    rates, path = np.zeros(pressures.shape), tmp_path / "gas.npz"
    run = reservoir.multiscale_run()
    assert 1 < np.sum(~run.scenarios(well_pressures=pressures[:24], trained=path).reduced) < 10

    later = reservoir.multiscale_run().scenarios(well_pressures=pressures[24:], trained=path)
    assert later.reduced.sum() >= 5
    number = int(later.reduced.argmax())
    assert errors(reservoir, later, number, pressures[24 + number], rates[0]) < 0.02

    rates[0, 2:, 1] = 1000 / DAY
    opened = run.scenarios(well_pressures=pressures[:1], well_rates=rates[:1], trained=path)
    assert not opened.reduced[0]
    assert errors(reservoir, opened, 0, pressures[0], rates[0]) < 0.02


@pytest.mark.filterwarnings("ignore:.*overshot")
def test_the_rate_of_a_well_in_a_channel_is_right_just_after_its_pressure_jumps(reservoir):
    """The channel follows its well so closely that the field hides a large error of the rate."""
    steps, permeability = 8, np.full((20, 20), 1e-18)
    permeability[2:18, 5] = 1e-13
    held = (WellControl(pressure=150 * BAR),)
    wells = Well("P", np.s_[4:5, 5:6], 0.1, held), Well("Q", np.s_[14:15, 14:15], 0.1, held)
    rock = Rock(permeability, 0.1, permeability_modulus=4e-3 / BAR)
    model = replace(reservoir.model, rock=rock, wells=wells, step_sizes=(30 * DAY,) * steps)
    pressures = BAR * np.random.default_rng(1).uniform(40, 240, (24, steps // 2, 2)).repeat(2, 1)
    found = Reservoir(model).multiscale_run().scenarios(well_pressures=pressures)
    fine, times = Reservoir(model).fine_run(), 30 * DAY * np.arange(steps)
    assert found.reduced.sum() > 12
    for ours, schedules in zip(found.well_rates["P"], pressures, strict=True):
        controls = {
            name: [WellControl(t, pressure=p) for t, p in zip(times, own, strict=True)]
            for name, own in zip("PQ", schedules.T, strict=True)
        }
        exact = [each.well_rates["P"] for each in fine.rerun(well_controls=controls).finish()]
        assert ours == pytest.approx(exact, abs=0.004 * np.abs(exact).max())


def test_a_pressure_below_zero_is_named(reservoir):
    pressures = np.full((2, STEPS, 2), BAR)
    pressures[:, :, 1], pressures[1, 2, 0] = 0.0, -BAR
    with pytest.raises(InputError, match="scenario 1 holds P at -100000 Pa in step 3"):
        reservoir.multiscale_run().scenarios(well_pressures=pressures)


@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_scenarios_obey_the_time_tolerance_or_warn(reservoir, formulation):
    well = Well("P", np.s_[4:5, 5:6], 0.1, (WellControl(pressure=150 * BAR),))
    fluid, rock = Fluid(1e-3, 1e-9, 1000.0, 200 * BAR), Rock(1e-14, 0.1)
    model = replace(reservoir.model, fluid=fluid, rock=rock, wells=(well,))
    pressures = BAR * np.random.default_rng(2).uniform(60, 180, (12, 1, 1)).repeat(STEPS, 1)
    with pytest.warns(CemWarning, match="the steps are too long"):
        Reservoir(model).multiscale_run(formulation=formulation).scenarios(well_pressures=pressures)

    run = Reservoir(replace(model, time_tolerance=0.005)).multiscale_run(formulation=formulation)
    found = run.scenarios(well_pressures=pressures)
    number = int(found.reduced.argmax())
    assert found.reduced[number] == (formulation == "pressure")
    held = {"P": [WellControl(pressure=pressures[number, 0, 0])]}
    fine = Reservoir(model).fine_run(formulation="density")
    reports = fine.rerun(well_controls=held, step_sizes=[0.3 * DAY] * 100 * STEPS).finish()
    exact = np.reshape([each.well_rates["P"] for each in reports], (STEPS, 100))
    margin = 0.015 * np.abs(exact.mean(axis=1)).max()
    assert found.well_rates["P"][number] == pytest.approx(exact.mean(axis=1), abs=margin)
    assert found.final_well_rates["P"][number] == pytest.approx(exact[:, -1], abs=margin)


@pytest.mark.ranks(1, 2)
def test_rocks_beside_schedules_against_models_with_that_rock(reservoir):
    def factor(seed):
        x, y = np.meshgrid(*[np.linspace(0, 3, 20)] * 2)
        modes = np.array([x**0, np.cos(x), np.cos(y), np.sin(x + y)]).T
        return np.exp(modes @ np.random.default_rng(seed).normal(0, 0.5, 4))

    pressures = BAR * np.random.default_rng(0).uniform(60, 180, (24, 1, 2)).repeat(STEPS, 1)
    run = reservoir.multiscale_run()
    before = run.rerun().finish()[-1].well_rates["P"]
    members = (Factors(factor(n), pore_volume=1 + n / 24) for n in range(24))
    found = run.scenarios(well_pressures=pressures, factors=members)
    assert found.reduced.sum() >= 16
    number, rock = int(np.argmax(found.indicators * found.reduced)), reservoir.model.rock
    rock = replace(
        rock, permeability=rock.permeability * factor(number), porosity=0.1 * (1 + number / 24)
    )
    edited = Reservoir(replace(reservoir.model, rock=rock))
    assert errors(edited, found, number, pressures[number], 0 * pressures[0]) < 0.02
    assert run.rerun().finish()[-1].well_rates["P"] == pytest.approx(before, rel=2e-3)
    with pytest.raises(InputError, match=r"scenario 1: factors\.pore_volume: -1 in cell"):
        run.scenarios(factors=[Factors(), Factors(pore_volume=-1)])
