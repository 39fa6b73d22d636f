"""Solves that must not stop early. The reference shares no solver code with the package."""

from itertools import pairwise

import numpy as np
import pytest
from direct_flow import DirectFlow
from random_cases import INITIAL_PRESSURE, Case, random_case, solve

from cem_dolfinx.accuracy.local_estimate import _Measured
from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import (
    FlowModel,
    Fluid,
    Grid,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Source,
    Well,
    WellControl,
)

BAR, DAY, MILLIDARCY = 1e5, 86400.0, 9.869233e-16
WATER = Fluid(1e-3, 1e-9, 1000.0, INITIAL_PRESSURE)


def against_direct(model, formulation, method="fine"):
    direct = DirectFlow(model)
    return solve(Case(model, formulation, "", direct), method, direct.pressures(model, formulation))


def flat_cells(size, seed=5, **drive):
    logarithms = 2 * np.random.default_rng(seed).normal(size=(14, 14, 8))
    permeability = 100 * MILLIDARCY * np.exp(logarithms)
    grid, rock = Grid.uniform(permeability.shape, size), Rock(permeability, 0.2)
    return FlowModel(grid, rock, WATER, INITIAL_PRESSURE, (DAY,) * 3, **drive)


@pytest.mark.parametrize("seed", [1, 2, 9, 14, 32, 34, 37])
def test_random_cases(seed):
    case = random_case(seed)
    reference = case.direct.pressures(case.model, case.formulation)
    fine = solve(case, "fine", reference)
    assert fine.verdict(1e-5) == "right"
    if seed < 10 or seed == 32:
        assert solve(case, "multiscale", reference).mass_balance < 1e-5


@pytest.mark.parametrize("seed", [47, 144])
def test_a_control_that_repeats_itself_and_a_run_that_comes_to_rest(seed):
    case = random_case(seed)
    reference = case.direct.pressures(case.model, case.formulation)
    assert solve(case, "multiscale", reference).verdict(0.002) == "right"


def test_a_change_that_the_absolute_pressure_cannot_hold_warns():
    case = random_case(117)
    result = solve(case, "fine", case.direct.pressures(case.model, case.formulation))
    assert result.energy_error > 1e-4
    assert "the pressure changes so little" in result.warnings[0]


@pytest.mark.ranks(1, 2)
def test_the_fine_solver_is_right_on_flat_cells():
    sources = Source(np.s_[2:3, 2:3, 0:3], 5 / DAY), Source(np.s_[11:12, 11:12, 5:8], -1 / DAY)
    for size, formulation in (((50, 50, 1), "density"), ((200, 200, 0.1), "pressure")):
        assert (
            against_direct(flat_cells(size, sources=sources), formulation).verdict(1e-5) == "right"
        )


@pytest.mark.parametrize("seed", [5, 7])
def test_a_tolerance_holds_on_flat_cells(compare, seed, monkeypatch):
    """Each step brings back harmful residuals, which the step before it had removed."""
    wells = (
        Well("I", np.s_[2:3, 2:3, 0:3], 0.1, (WellControl(rate=5 / DAY),)),
        Well("P", np.s_[11:12, 11:12, 5:8], 0.1, (WellControl(pressure=290 * BAR),)),
    )
    model = flat_cells((200, 200, 0.1), seed, wells=wells)
    result = compare(model, MultiscaleSettings(tolerance=0.01))
    assert result["cem"]["tolerance_met"]
    assert result["energy"] < 0.01

    guesses, foreseen = [], _Measured.foreseen

    def never_trusted(last, *products):
        guesses.append((last, foreseen(last, *products)))
        return np.inf

    monkeypatch.setattr(_Measured, "foreseen", never_trusted)
    Reservoir(model).multiscale_run(MultiscaleSettings(tolerance=0.01)).finish()
    shares = [
        guess / measured.square
        for (last, guess), (measured, _) in pairwise(guesses)
        if measured.number > last.number
    ]
    assert min(shares) > 0.6


@pytest.mark.filterwarnings("ignore:the estimated energy error")
@pytest.mark.parametrize("method", ["fine_run", "multiscale_run"])
def test_a_deep_drawdown_conserves_mass(method):
    permeability = channel_field((12, 12, 8), contrast=1e4, seed=2) * MILLIDARCY / 1000
    wells = tuple(
        Well(
            f"W{i}",
            np.s_[i : i + 1, j : j + 1, :],
            0.1,
            (WellControl(pressure=first * BAR), WellControl(60 * DAY, pressure=later * BAR)),
        )
        for i, j, first, later in ((3, 3, 40, 40), (4, 9, 50, 240), (9, 6, 60, 40))
    )
    gas, grid = Fluid(1.8e-5, 1e-7, 140.0, 200 * BAR), Grid.uniform((12, 12, 8), 20.0)
    model = FlowModel(grid, Rock(permeability, 0.1), gas, 200 * BAR, (30 * DAY,) * 4, wells=wells)
    run = getattr(Reservoir(model), method)()
    run.finish()
    assert run.summary()["mass_balance"] < 1e-5


def test_a_step_is_split_where_a_pressure_changes(solver):
    def produced(steps):
        controls = WellControl(pressure=250 * BAR), WellControl(29 * DAY, pressure=300 * BAR)
        model = FlowModel(
            Grid.uniform((21, 21), 20.0, thickness=10.0),
            Rock(50 * MILLIDARCY, 0.2),
            WATER,
            INITIAL_PRESSURE,
            steps,
            boundary={"xmin": INITIAL_PRESSURE},
            wells=(Well("P", np.s_[10:11, 10:11], 0.1, controls),),
        )
        reports = solver(model).finish()
        return -np.dot(steps, [report.well_rates["P"] for report in reports])

    assert produced((30 * DAY,)) == pytest.approx(produced((29 * DAY, DAY)), rel=1e-3)
    assert produced((30 * DAY,)) == pytest.approx(4134, rel=0.03)
