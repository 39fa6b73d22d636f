from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg

from cem_dolfinx import CemWarning
from cem_dolfinx.accuracy.estimator import Estimator
from cem_dolfinx.basis.correctors.region_solver import RegionSolver
from cem_dolfinx.blocks.halo import Halo
from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import (
    ErrorNorms,
    LinearPressure,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Schedule,
    Source,
    Well,
    WellControl,
)
from cem_dolfinx.solve.spaces.fine import FineSpace

DAY = 86400.0


@pytest.fixture
def wells(cell):
    return (
        Well("I", cell(2, 3), 0.1, (WellControl(rate=1 / DAY),)),
        Well("P", cell(28, 25), 0.1, (WellControl(pressure=2.1e7),)),
    )


@pytest.mark.parametrize("contrast", [1e2, 1e8])
@pytest.mark.parametrize("layers", [1, 3])
@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_estimate_follows_the_error(model, compare, wells, contrast, layers, tolerance):
    settings = MultiscaleSettings(layers=layers, tolerance=tolerance, estimate=True)
    result = compare(model((32, 32), contrast, wells=wells), settings, "density")
    assert 0.7 < result["cem"]["estimated_energy_error"] / result["energy"] < 4
    assert result["energy"] < (tolerance or 0.1)


@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_the_fine_reference_is_accurate_in_energy_at_high_contrast(model, compare, formulation):
    box = model(
        (100, 100),
        rock=Rock(channel_field((100, 100), contrast=1e8, seed=7, background=4e-14), 0.2),
        initial_pressure=LinearPressure(0, 2.16e7, 2e7),
        boundary={"xmin": 2.16e7, "xmax": 2e7},
        steps=10,
    )
    result = compare(box, MultiscaleSettings(layers=2, tolerance=1e-3), formulation)
    assert result["energy"] < 1e-3
    assert 0.7 < result["cem"]["estimated_energy_error"] / result["energy"] < 4


@pytest.mark.ranks(1, 2)
def test_estimate_counts_a_channel_at_the_wrong_level(model, cell, compare):
    """With one layer, half of this field's error is an offset of one long channel."""
    places = ((0, 0, 1), (0, 23, 1), (23, 0, 1), (23, 23, 1), (12, 12, -4))
    sources = tuple(Source(cell(i, j, None), share * 240 / DAY) for i, j, share in places)
    box = model((24, 24, 24), 1e8, seed=7, sources=sources)
    result = compare(box, MultiscaleSettings(layers=1, estimate=True), "density")
    assert 0.4 < result["cem"]["estimated_localisation_error"] / result["energy"] < 1.1
    assert 0.7 < result["cem"]["estimated_energy_error"] / result["energy"] < 4


@pytest.mark.ranks(1, 2)
def test_a_well_that_holds_a_rate_does_not_hide_its_channel(model, cell):
    """The stiffness holds a well's cells at a pressure, so a wrong level there could pass."""
    permeability = np.full((32, 32), 4e-14)
    permeability[3:29, 9] = 4e-6
    controls = (WellControl(pressure=2.16e7), WellControl(time=7 * DAY, rate=0.0))
    box = model(
        (32, 32),
        rock=Rock(permeability, 0.2),
        wells=(Well("shut", cell(10, 9), 0.1, controls),),
        sources=(Source(cell(20, 9), 1 / DAY),),
    )
    # The paper's space with one layer cannot raise this channel at all.
    reservoir, settings = (
        Reservoir(box),
        MultiscaleSettings(preset="paper", layers=1, estimate=True),
    )
    cem = reservoir.multiscale_run(settings, formulation="density")
    fine, errors = reservoir.fine_run(formulation="density"), ErrorNorms(reservoir)
    for _ in box.step_sizes:
        cem.advance()
        fine.advance()
        errors.add(fine, cem)  # relative to the multiscale solution, as the estimate is
    assert 0.7 < cem.summary()["estimated_energy_error"] / errors.summary()["energy"] < 4


def test_local_solves_are_skipped_only_far_below_the_tolerance(model, cell, compare, monkeypatch):
    solves, solve = [], Estimator.solve
    monkeypatch.setattr(Estimator, "solve", lambda *given: solves.append(1) or solve(*given))
    late = Schedule((0.0, 15 * 7 * DAY), (0.0, 50 / DAY))
    box = model(steps=20, sources=(Source(cell(3, 4), 1 / DAY), Source(cell(17, 12), late)))
    assert compare(box, MultiscaleSettings(tolerance=0.05), "density")["energy"] < 0.05
    assert len(solves) <= 4
    result = compare(box, MultiscaleSettings(tolerance=0.02, correctors=False), "density")
    assert sum(entry["added"] for entry in result["cem"]["enrichment"] if entry["step"] == 16) > 0
    assert result["energy"] < 0.02


def test_estimate_sees_errors_pile_up_in_tight_rock(model, cell, compare):
    box = model(rock=Rock(1e-16, 0.2), sources=(Source(cell(9, 9), 1e-3 / DAY),), steps=20)
    result = compare(box, MultiscaleSettings(correctors=False, estimate=True), "density")
    assert 0.7 < result["cem"]["estimated_energy_error"] / result["energy"] < 4


@pytest.mark.ranks(1, 2)
def test_tolerance_is_met_in_3d_in_both_formulations(model, compare):
    drop = {"initial_pressure": LinearPressure(1, 2.2e7, 2e7), "boundary": {"ymin": 2.2e7}}
    box = model((12, 12, 12), steps=3, **drop)
    settings = MultiscaleSettings(layers=1, tolerance=1e-4)
    for formulation in ("pressure", "density"):
        result = compare(box, settings, formulation)
        assert result["cem"]["tolerance_met"]
        assert sum(entry["added"] for entry in result["cem"]["enrichment"]) > 0
        assert result["energy"] < 1e-4
        assert result["cem"]["mass_balance"] < 1e-5


@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_a_tolerance_is_met_without_a_global_fine_solve(model, wells, monkeypatch, formulation):
    sizes, factor, patch = [], scipy.sparse.linalg.splu, Halo.patch

    def measured_patch(*given):
        made = patch(*given)
        sizes.append(len(made.rows))
        return made

    def measured_factor(matrix, *given, **named):
        sizes.append(matrix.shape[0])
        return factor(matrix, *given, **named)

    monkeypatch.setattr(Halo, "patch", measured_patch)
    monkeypatch.setattr(scipy.sparse.linalg, "splu", measured_factor)
    monkeypatch.setattr(FineSpace, "__init__", lambda *_: pytest.fail("the fine solver was used"))
    monkeypatch.setattr(RegionSolver, "solve", lambda *_: pytest.fail("a region was solved on"))
    settings = MultiscaleSettings(
        coarse_cells=(8, 8), layers=1, tolerance=1e-3, global_solves=False
    )
    run = Reservoir(model((64, 64), wells=wells)).multiscale_run(settings, formulation=formulation)
    run.finish()
    passes = run.summary()["enrichment"]
    assert run.summary()["tolerance_met"]
    assert sum(entry["added"] for entry in passes) > 0
    assert max(*sizes, *(entry["dofs"] for entry in passes)) < 65**2 / 4


def test_an_impossible_tolerance_is_reported(model, cell):
    box = model((12, 12), sources=(Source(cell(2, 3), 1 / DAY),), steps=1)
    run = Reservoir(box).multiscale_run(MultiscaleSettings(tolerance=1e-18), formulation="density")
    run.finish()
    with pytest.warns(CemWarning, match="was not met.*stopped at"):
        assert not run.summary()["tolerance_met"]


def test_the_space_levels_off_over_200_steps(model, cell, compare):
    rng, times = np.random.default_rng(0), tuple(21 * DAY * np.arange(67))
    sources = tuple(
        Source(cell(*place), Schedule(times, tuple(rng.uniform(-1, 1, 67) / DAY)))
        for place in ((1, 1), (20, 4), (12, 21))
    )
    settings = MultiscaleSettings(layers=1, tolerance=1e-3, correctors=False)
    result = compare(model(sources=sources, steps=200), settings, "density")
    starts = {e["step"]: e["dofs"] for e in result["cem"]["enrichment"] if e["pass"] == 0}
    assert starts[1] < starts[100] == starts[200] <= starts[1] + 24
    assert result["energy"] < 1e-3


@pytest.mark.ranks(1, 2)
def test_a_restored_run_goes_on_as_if_unbroken(model, wells, final_pressure):
    switch = (WellControl(pressure=2.1e7), WellControl(time=21 * DAY, rate=-1 / DAY))
    wells = wells[0], replace(wells[1], controls=switch)
    reservoir = Reservoir(model((32, 32), wells=wells, boundary={"xmax": 2.15e7}, steps=18))
    for formulation, tolerance in (("pressure", None), ("density", None), ("density", 2e-3)):
        settings = MultiscaleSettings(layers=1, estimate=True, tolerance=tolerance)
        first, second = (reservoir.multiscale_run(settings, formulation=formulation) for _ in "12")
        for _ in range(15):
            first.advance()
        second.restore(first.state())
        pressures = final_pressure(first), final_pressure(second)
        assert np.abs(pressures[0] - pressures[1]).max() < 1e-6 * np.ptp(pressures[0])
        for key in ("estimated_energy_error", "estimated_localisation_error"):
            assert second.summary()[key] == pytest.approx(first.summary()[key], rel=1e-3)
        assert second.summary()["mass_balance"] < 1e-5


@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_runs_that_share_a_space_can_take_turns(model, wells, final_pressure, formulation):
    settings = MultiscaleSettings(layers=1, tolerance=1e-3)
    alone = Reservoir(model((32, 32), wells=wells, steps=4)).multiscale_run(
        settings, formulation=formulation
    )
    expected, dofs = final_pressure(alone), alone.summary()["dofs"]
    first = alone.rerun()
    first.advance()
    second = first.rerun(well_controls={"I": (WellControl(rate=-3 / DAY),)})
    for _ in range(3):
        second.advance()
        first.advance()
    second.advance()
    assert first.summary()["dofs"] == alone.summary()["dofs"] == dofs
    assert np.abs(final_pressure(first) - expected).max() < 1e-5 * np.ptp(expected)


def test_indicators_point_at_the_source(model, cell):
    box = model((32, 32), rock=Rock(4e-14, 0.2), sources=(Source(cell(5, 26), 1 / DAY),))
    settings = MultiscaleSettings(coarse_cells=(8, 8), correctors=False, estimate=True)
    run = Reservoir(box, comm=MPI.COMM_SELF).multiscale_run(settings)
    run.finish()
    by_block = run.indicators()[::4, ::4]
    assert np.unravel_index(by_block.argmax(), (8, 8)) == (1, 6)
    assert np.linalg.norm(by_block) == pytest.approx(run.summary()["estimated_energy_error"])
