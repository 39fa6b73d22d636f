"""The error in time of a flow run, and its estimate."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cem_dolfinx import CemWarning
from cem_dolfinx.flow import FlowModel, Fluid, Grid, Reservoir, Rock, Schedule, Well, WellControl

BAR, DAY = 1e5, 86400.0
PORES, C, INDEX, RATE, LIMIT = 2e5, 1e-8, 2e-13, 20 / DAY, 100 * BAR


def tank(tolerance):
    """So permeable that it is one cell. Its well holds a rate for 0.6 years, and then its limit."""
    control = WellControl(rate=-RATE * 10 / 3, pressure_limit=LIMIT)
    return FlowModel(
        Grid.uniform((4, 4), 50.0, thickness=25.0),
        Rock(1e-9, 0.2),
        Fluid(1e-3, C, 1000.0, 200 * BAR),
        200 * BAR,
        (365 * DAY,) * 3,
        wells=(Well("W", ((1, 1),), 0.1, (control,), indices=(INDEX,)),),
        scheme="two-point",
        time_tolerance=tolerance,
    )


def exact_volumes():
    def rate(_, produced):
        above = 1 - produced / PORES - np.exp(C * (LIMIT - 200 * BAR))
        return np.minimum(RATE * 10 / 3, INDEX / 1e-3 * above / C)

    times = 365 * DAY * np.arange(1, 4)
    return solve_ivp(rate, (0, times[-1]), [0.0], t_eval=times, rtol=1e-9, max_step=DAY).y[0]


def error_of(run):
    volumes = -365 * DAY * np.cumsum([report.well_rates["W"] for report in run.finish()])
    exact = exact_volumes()
    return np.abs(volumes - exact).max() / exact.max()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("make", ["fine_run", "multiscale_run"])
def test_a_limit_that_begins_to_bind_within_a_long_step(make):
    run = getattr(Reservoir(tank(0.005)), make)()
    assert error_of(run) < 0.005
    summary = run.summary()
    assert summary["time_error"] < 0.005
    assert summary["mass_balance"] < 1e-5


def test_undivided_steps_know_their_error_and_warn():
    run = Reservoir(tank(None)).fine_run()
    with pytest.warns(CemWarning, match="steps are too long"):
        error = error_of(run)
    assert error / 3 < run.summary()["time_error"] < 3 * error


@pytest.mark.filterwarnings("ignore:the steps are too long")
@pytest.mark.parametrize("tolerance", [None, 0.01])
@pytest.mark.parametrize(
    ("kind", "make", "formulation"),
    [
        ("gas", "fine_run", "pressure"),
        ("elements", "fine_run", "density"),
        ("no gravity", "multiscale_run", "pressure"),
        ("no gravity", "multiscale_run", "density"),
    ],
)
def test_the_estimate_is_near_the_error(small_field, kind, make, formulation, tolerance):
    model = replace(small_field(kind, limits=kind == "gas"), step_sizes=(0.2 * DAY,) * 3)

    def results(**changes):
        run = getattr(Reservoir(replace(model, **changes)), make)(formulation=formulation)
        reports = run.finish()
        rises = [[*r.well_pressures.values(), *r.probe_pressures.values()] for r in reports]
        rates = [[*r.well_rates.values(), *r.boundary_rates.values()] for r in reports]
        return np.array(rises) - 150 * BAR, np.cumsum(rates, axis=0), run.summary()["time_error"]

    *exact, _ = results(time_tolerance=0.5, step_limits=Schedule((0.0,), (0.01 * DAY,)))
    *found, estimate = results(time_tolerance=tolerance)
    scales = np.ptp(exact[0]), np.abs(exact[1]).max()
    error = max(np.abs(a - b).max() / s for a, b, s in zip(found, exact, scales, strict=True))
    assert error / 3 < estimate < 4 * error
    assert error < (tolerance or 1)


def test_limits_on_the_steps_are_honoured():
    model = replace(tank(0.5), step_limits=Schedule((0.0, 730 * DAY), (50 * DAY, np.inf)))
    reports = Reservoir(replace(model, first_steps={365 * DAY: 15 * DAY})).fine_run().finish()
    assert [report.substeps for report in reports[:2]] == [8, 1 + 7]
    assert reports[2].substeps < 8


def test_wellbore_storage_is_in_the_mass_balance(small_field):
    model = small_field("gas")
    wells = tuple(replace(well, storage=2e-5) for well in model.wells)
    run = Reservoir(replace(model, wells=wells, time_tolerance=0.01)).fine_run()
    run.finish()
    assert run.summary()["mass_balance"] < 1e-6
