"""A scenario's rates open and reverse wells, against fine runs with controls written by hand."""

from pathlib import Path

import numpy as np
import pytest

from cem_dolfinx import CemWarning, InputError
from cem_dolfinx.case import schema
from cem_dolfinx.case.conditions import wells
from cem_dolfinx.case.schedule_table import read_schedules
from cem_dolfinx.flow import FlowModel, Fluid, Grid, Reservoir, Rock, Well, WellControl
from cem_dolfinx.flow.model import ShutIn
from cem_dolfinx.flow.physics.retargeting import Retargeting

BAR, DAY = 1e5, 86400.0
STEP, RATE = 10 * DAY, 30 / DAY
SHUT = WellControl(rate=0.0, shut=True)
PRODUCING = WellControl(3 * STEP, -RATE, pressure_limit=150 * BAR)


def model_with(*controls):
    well = Well("P", np.s_[3:4, 4:5], 0.1, controls)
    fluid = Fluid(5e-3, 1e-8, 850.0, 200 * BAR)
    grid, rock = Grid.uniform((12, 12), 20.0, 10.0), Rock(4e-14, 0.2)
    return FlowModel(grid, rock, fluid, 200 * BAR, (STEP,) * 4, wells=(well,))


@pytest.mark.ranks(1, 2)
def test_a_rate_opens_a_shut_well_which_keeps_the_limit_of_its_direction():
    reservoir = Reservoir(model_with(SHUT, PRODUCING))
    rates = RATE * np.array([[0, -2, -2, -2], [0, 1, 1, 1]])
    found = reservoir.multiscale_run().scenarios(well_rates=rates[..., None])
    by_hand = WellControl(STEP, -2 * RATE, pressure_limit=150 * BAR), WellControl(STEP, RATE)
    for number, control in enumerate(by_hand):
        reports = reservoir.fine_run().rerun(well_controls={"P": (SHUT, control)}).finish()
        exact = [report.well_rates["P"] for report in reports]
        assert found.well_rates["P"][number] == pytest.approx(exact, abs=0.005 * RATE)
    assert found.well_pressures["P"][0, 1:] == pytest.approx(150 * BAR)
    assert found.well_rates["P"][1] == pytest.approx(rates[1])


@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_a_scenario_gets_the_warning_of_a_run(formulation):
    run = Reservoir(model_with(WellControl(rate=0.0))).multiscale_run(formulation=formulation)
    controls = [{"P": [WellControl(rate=-factor * RATE)]} for factor in (0.5, 5)]
    with pytest.warns(CemWarning, match="scenario 'hard': step .: a pressure is below zero"):
        run.scenarios(well_controls=controls, names=["soft", "hard"])


def test_a_scenario_may_give_a_linear_model_a_limit():
    run = Reservoir(model_with(WellControl(rate=0.0))).multiscale_run()
    limited = WellControl(rate=-2 * RATE, pressure_limit=150 * BAR)
    found = run.scenarios(well_controls=[{"P": [limited]}])
    assert found.well_pressures["P"][0] == pytest.approx(150 * BAR)


def test_linear_scenarios_may_hold_different_kinds_of_value():
    reservoir = Reservoir(model_with(WellControl(rate=0.0)))
    held = WellControl(rate=-RATE), WellControl(1.5 * STEP, pressure=180 * BAR)
    controls = [{"P": held[:1]}, {"P": held}, {}]
    run = reservoir.multiscale_run(formulation="density")
    found = run.scenarios(well_controls=controls)
    for ours, own in zip(found.well_rates["P"], controls, strict=True):
        exact = [r.well_rates["P"] for r in reservoir.fine_run().rerun(well_controls=own).finish()]
        assert ours == pytest.approx(exact, abs=0.05 * RATE)
    with pytest.raises(InputError, match="scenario 1: with a shut well or cell the model is no"):
        run.scenarios(well_controls=[{}, {"P": [SHUT]}])


@pytest.mark.parametrize(
    ("own", "rate", "limit"),
    [
        (WellControl(rate=0.0, pressure_limit=100 * BAR), -RATE, 100 * BAR),
        (WellControl(rate=0.0, pressure_limit=100 * BAR), RATE, None),
        (WellControl(rate=0.0, pressure_limit=100 * BAR, role="injector"), RATE, 100 * BAR),
        (WellControl(pressure=120 * BAR, role="producer"), -RATE, 120 * BAR),
        (WellControl(rate=RATE, pressure_limit=300 * BAR), -RATE, None),
    ],
)
def test_the_limit_that_a_rate_gets(own, rate, limit):
    well = Retargeting(model_with(own).wells[0], 200 * BAR)
    before, after = well.controls([WellControl(STEP, rate)])
    assert before == own
    assert (after.rate, after.pressure, after.pressure_limit) == (rate, None, limit)


def test_a_row_may_give_its_limit_and_needs_an_open_connection(tmp_path):
    path, closed = Path(tmp_path, "t.csv"), WellControl(rate=0.0, shut=True, index_factors=(0.0,))
    heading = "scenario,from [day],well,rate [L/s],pressure [bar],pressure limit [bar]\n"
    path.write_text(heading + "a,30,P,1,,300\nb,30,P,1,300\n")
    for each in read_schedules(path, model_with(closed, PRODUCING)).well_controls:
        assert each["P"][0] == closed
        assert (each["P"][1].rate, each["P"][1].pressure_limit) == pytest.approx((1e-3, 300 * BAR))
    path.write_text(heading + "a,10,P,1\n")
    with pytest.raises(InputError, match="line 2: P has no open connection then"):
        read_schedules(path, model_with(closed, PRODUCING))


def test_a_well_that_a_case_file_reverses_loses_the_other_directions_limit():
    entries = [{"from": f"{n} day", "rate": f"{rate} L/s"} for n, rate in enumerate((-1, 1, -2))]
    table = {"name": "P", "cells": "1, 1", "radius": "0.1 m", "pressure_limit": "150 bar"}
    given = schema.WellTable.model_validate(table | {"schedule": entries})
    with pytest.warns(CemWarning, match=r"'P': schedule\.1 reverses the flow"):
        (well,) = wells([given], Grid.uniform((4, 4), 1.0), (0.0, 0.0))
    assert [control.pressure_limit for control in well.controls] == [150 * BAR, None, 150 * BAR]


def test_a_well_that_closes_in_a_scenario_is_named():
    above = WellControl(rate=-RATE, pressure_limit=250 * BAR, role="producer", shut_in=ShutIn())
    run = Reservoir(model_with(above)).multiscale_run()
    with pytest.warns(CemWarning, match="scenario 0 and 1 more: step 1: well 'P' cannot flow"):
        found = run.scenarios(well_rates=np.full((2, 4, 1), -RATE))
    assert not found.well_rates["P"].any()
