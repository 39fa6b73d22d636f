import numpy as np
import pytest

from cem_dolfinx import CemWarning, SolverError
from cem_dolfinx.flow import (
    LinearPressure,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Schedule,
    Source,
    Well,
    WellControl,
)

DAY = 86400.0


def mean_density(pressure, compressibility=1e-8):
    """Over a box of equal cells and one porosity, in units of the reference density."""
    density = np.exp(compressibility * (pressure - 2e7))
    for _ in range(pressure.ndim):
        density = np.trapezoid(density, dx=1 / (len(density) - 1), axis=0)
    return density


@pytest.mark.ranks(1, 2)
def test_closed_box_keeps_a_net_injection_on_a_block_corner(model, cell, final_pressure):
    corner = (slice(11, 13), slice(11, 13))
    box = model(sources=(Source(corner, 0.4 / DAY), Source(cell(0, 5), -0.1 / DAY)))
    reservoir, settings = Reservoir(box), MultiscaleSettings(coarse_cells=(4, 4))
    gain = 0.3 * 35 / (0.2 * 480**2)
    for formulation in ("pressure", "density"):
        cem = reservoir.multiscale_run(settings, formulation=formulation)
        for run in (cem, reservoir.fine_run(formulation=formulation)):
            assert mean_density(final_pressure(run)) - np.exp(0.016) == pytest.approx(
                gain, rel=1e-4
            )
            print(formulation, run.summary()["mass_balance"])
            assert run.summary()["mass_balance"] < 1e-6


def test_mass_balance_shows_a_space_that_loses_mass(model, cell):
    box = model(sources=(Source(cell(3, 3), 0.4 / DAY),))
    run = Reservoir(box).multiscale_run(MultiscaleSettings(preset="paper", layers=1))
    with pytest.warns(CemWarning) as caught:
        run.finish()
    said = " ".join(str(item.message) for item in caught)
    assert "the mass balance is off" in said
    assert "the estimated energy error is" in said  # though the estimator is off
    with pytest.warns(CemWarning):
        assert run.summary()["mass_balance"] > 1e-3


@pytest.mark.parametrize("boundary", [{}, {"xmin": 2.16e7, "ymax": 2.16e7}])
def test_equilibrium_stays(model, solver, final_pressure, boundary):
    run = solver(model(boundary=boundary))
    assert (final_pressure(run) == 2.16e7).all()
    assert run.summary()["mass_balance"] == 0


def test_steady_through_flow_stays(model, solver, final_pressure):
    start, faces = LinearPressure(0, 2.16e7, 2e7), {"xmin": 2.16e7, "xmax": 2e7}
    box = model(
        rock=Rock(1e-13, 0.2), compressibility=1e-18, initial_pressure=start, boundary=faces
    )
    expected = np.linspace(2.16e7, 2e7, 25)[:, None]
    assert np.abs(final_pressure(solver(box)) - expected).max() < 1.0


def test_a_tiny_rate_is_not_lost(model, cell, solver):
    def drawdown(rate):
        well = Well("P", cell(5, 7), 0.1, (WellControl(rate=-rate),))
        run = solver(model(wells=(well,), initial_pressure=1.0))
        pressure = run.finish()[-1].well_pressures["P"]
        assert run.summary()["mass_balance"] < 1e-6
        return (pressure - 1.0) / rate

    assert drawdown(1e-20) == pytest.approx(drawdown(1e-14), rel=1e-4)


def test_a_schedule_injects_its_volume_even_between_steps(model, cell, solver, final_pressure):
    rate = Schedule((0.0, 3 * DAY, 12.5 * DAY), (0.0, 1 / DAY, -0.25 / DAY))
    steps = (DAY, 4 * DAY, 9 * DAY, 2 * DAY)
    run = solver(model(sources=(Source(cell(9, 9), rate),), step_sizes=steps))
    gain = (9.5 - 0.25 * 3.5) / (0.2 * 480**2)
    assert mean_density(final_pressure(run)) - np.exp(0.016) == pytest.approx(gain, rel=1e-4)


def test_wells_and_faces_account_for_all_the_mass(model, cell, solver):
    controls = (WellControl(rate=2 / DAY), WellControl(10 * DAY, pressure=2.2e7))
    box = model(
        (10, 10, 4),
        wells=(
            Well("I", cell(1, 1, None), 0.1, controls),
            Well("P", cell(None, 7, 2), 0.1, (WellControl(pressure=2.1e7),), skin=2.0),
        ),
        boundary={"xmax": Schedule((0.0, 14 * DAY), (2.16e7, 2.12e7)), "zmin": 2.15e7},
    )
    run = solver(box)
    reports = run.finish()
    assert reports[0].well_rates["I"] == pytest.approx(2 / DAY)
    assert [report.substeps for report in reports] == [1, 2, 1, 1, 1]
    assert reports[-1].well_pressures == pytest.approx({"I": 2.2e7, "P": 2.1e7})
    assert reports[1].boundary_rates["xmax"] > 0 > reports[2].boundary_rates["xmax"]
    assert run.summary()["mass_balance"] < 1e-5


@pytest.mark.parametrize("method", ["fine_run", "multiscale_run"])
@pytest.mark.parametrize("compressibility", [1e-14, 1e-18, 1e-24])
def test_density_form_has_the_incompressible_limit(
    model, cell, final_pressure, method, compressibility
):
    sources = Source(cell(1, 1), 1 / DAY), Source(cell(20, 22), -1 / DAY)
    closed = model(sources=sources, compressibility=compressibility, steps=3)
    pressure = final_pressure(getattr(Reservoir(closed), method)(formulation="density")) - 2.16e7
    assert abs(np.trapezoid(np.trapezoid(pressure)) / 24**2) < 1e-4 * np.ptp(pressure)

    # With c = 0, a well that takes out the same rate fixes the level in place of the storage.
    well = Well("P", cell(20, 22), 1e-30, (WellControl(pressure=1e7),))
    rigid = model(sources=sources[:1], wells=(well,), compressibility=0.0, steps=1)
    limit = final_pressure(Reservoir(rigid).fine_run(formulation="density"))
    assert np.ptp(pressure - limit) < 5e-3 * np.ptp(limit)


def test_depletion_is_an_error(model, cell, solver):
    run = solver(model((12, 12), sources=(Source(cell(5, 5), -1e4 / DAY),)))
    with pytest.raises(SolverError, match="depleted"):
        run.finish()


def test_a_line_search_rescues_a_violent_step(model, cell):
    box = model(
        (12, 12), 1, compressibility=1e-6, sources=(Source(cell(5, 5), 2e3 / DAY),), steps=1
    )
    run = Reservoir(box).fine_run()
    assert run.advance().substeps == 1
    assert run.summary()["mass_balance"] < 1e-5
