"""Correctors on all blocks, and on the blocks near their loads."""

from dataclasses import replace

import numpy as np
import pytest

from cem_dolfinx import CemWarning
from cem_dolfinx.basis.correctors import local, multigrid
from cem_dolfinx.basis.correctors.region_solver import RegionSolver
from cem_dolfinx.flow import MultiscaleSettings, Reservoir, Source, Well, WellControl
from cem_dolfinx.solve.space import offline_of

DAY = 86400.0


@pytest.fixture
def many_wells(model, cell):
    places = np.random.default_rng(3).permutation(48)[:32].reshape(-1, 2)
    controls = WellControl(rate=1 / DAY), WellControl(pressure=2.1e7), WellControl(rate=0.0)
    wells = [Well(f"W{n}", cell(*at), 0.1, (controls[n % 3],)) for n, at in enumerate(places)]
    return model(cells=(48, 48), wells=tuple(wells))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("global_solves", [True, False])
def test_sweeps_and_global_solves_are_both_accurate(model, cell, compare, global_solves):
    well = Well("I", cell(5, 17), 0.1, (WellControl(rate=1 / DAY),))
    box = model(wells=(well,), boundary={"xmax": 2.1e7})
    settings = MultiscaleSettings(layers=1, global_solves=global_solves)
    assert compare(box, settings, "density")["energy"] < (0.003 if global_solves else 0.02)


@pytest.mark.ranks(1, 2)
def test_multigrid_takes_over_from_slow_solves_and_may_fail(model, cell, compare, monkeypatch):
    well = Well("I", cell(5, 17), 0.1, (WellControl(rate=1 / DAY),))
    box = model(wells=(well,), boundary={"xmax": 2.1e7}, scheme="two-point")
    solve, shares_left = multigrid.SwitchingSolver._by_multigrid, []

    def checked(self, residual, is_busy):
        values, norms = solve(self, residual, is_busy), self._with_b.squared_norms
        left = residual - self._regions.assemble(self._with_b.energy_times(values))
        shares_left.extend(np.sqrt(norms(left)[is_busy] / norms(residual)[is_busy]))
        return values

    monkeypatch.setattr(multigrid.SwitchingSolver, "_by_multigrid", checked)
    monkeypatch.setattr(multigrid, "_LEAST_DOFS", 0)
    monkeypatch.setattr(multigrid, "_MOST_ITERATIONS", 1)
    assert compare(box, MultiscaleSettings(layers=1), "density")["energy"] < 0.003
    assert 0 < max(shares_left) < 1e-3
    monkeypatch.setitem(multigrid._CG, "ksp_max_it", 0)
    assert compare(box, MultiscaleSettings(layers=1), "density")["energy"] < 0.003
    assert max(shares_left) > 0.1


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("formulation", ["pressure", "density"])
def test_many_wells_are_accurate_by_default(many_wells, compare, formulation):
    box = replace(many_wells, boundary={"ymin": 2.2e7})
    found = compare(box, MultiscaleSettings(), formulation)
    assert found["energy"] < 0.005
    assert found["cem"]["mass_balance"] < 1e-6


@pytest.mark.ranks(1, 2)
def test_local_correctors_need_no_global_solve_and_stay_near(many_wells, compare, monkeypatch):
    monkeypatch.setattr(RegionSolver, "attempt", lambda *_: pytest.fail("a global solve"))
    settings = MultiscaleSettings(coarse_cells=(12, 12), layers=2, global_solves=False)
    assert compare(many_wells, settings, "density")["energy"] < 0.02
    galerkin = offline_of(Reservoir(many_wells).multiscale_run(settings).space).galerkin
    wells = [group.functions for group in galerkin.groups if group.key.startswith("well")]
    blocks = [
        galerkin.layout.comm.allreduce(np.count_nonzero(np.diff(f.column_starts))) for f in wells
    ]
    assert len(blocks) == 16
    assert 9 <= min(blocks) <= max(blocks) <= 36


def test_crossflow_through_a_shut_well_has_its_correctors(model, cell, compare, monkeypatch):
    shut = Well("S", (slice(10, 38), slice(24, 25)), 0.1, (WellControl(rate=0.0),), skin=-1.0)
    sources = Source(cell(2, 24), 1 / DAY), Source(cell(45, 24), -1 / DAY)
    box = model(cells=(48, 48), contrast=1.0, compressibility=1e-10, wells=(shut,), sources=sources)
    settings = MultiscaleSettings(coarse_cells=(8, 8), layers=1, global_solves=False)
    error = compare(box, settings, "density")["energy"]
    monkeypatch.setattr(local, "_CROSSFLOW", np.inf)
    with pytest.warns(CemWarning, match="estimated energy error"):
        assert compare(box, settings, "density")["energy"] > 2 * error


def test_balanced_sources_in_a_box_that_hardly_stores(model, cell, compare):
    sources = tuple(Source(cell(3 * n + 2, 7 * n % 40), (-1) ** n / DAY) for n in range(14))
    box = model(cells=(48, 48), compressibility=1e-17, sources=sources, steps=2)
    assert compare(box, MultiscaleSettings(global_solves=False), "density")["energy"] < 0.02


def test_the_fitted_schedule_vouches_for_no_other(many_wells):
    run = Reservoir(many_wells).multiscale_run(formulation="density")
    run.finish()
    other = run.rerun(well_controls={"W0": [WellControl(rate=-3 / DAY)]})
    other.finish()
    assert other.summary()["sampled_energy_error"] > 2 * run.summary()["sampled_energy_error"]
