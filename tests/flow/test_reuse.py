"""One basis for many runs: reruns, scenarios, and a basis on disk."""

import gc
import json
import shutil
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from cem_dolfinx import InputError
from cem_dolfinx.basis.correctors.local import LocalCorrectors
from cem_dolfinx.basis.correctors.solves import Correctors
from cem_dolfinx.basis.offline import Offline
from cem_dolfinx.coarse.projection import Projection
from cem_dolfinx.flow import (
    FlowModel,
    Fluid,
    Grid,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Schedule,
    Source,
    Well,
    WellControl,
)

DAY = 86400.0
SETTINGS = MultiscaleSettings(coarse_cells=(4, 4), layers=1)


@pytest.fixture
def box(model, cell):
    return model(
        sources=(Source(cell(2, 3), 1 / DAY), Source(cell(20, 9), -0.5 / DAY)),
        wells=(Well("W", cell(12, 20), 0.1, (WellControl(rate=-0.2 / DAY),)),),
        boundary={"ymin": 2.15e7},
        probes={"gauge": cell(7, 7)},
    )


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *args: pytest.fail(f"{name} was called"))


def test_the_density_loop_touches_no_fine_vector(box, monkeypatch):
    reservoir = Reservoir(box)
    checked = reservoir.multiscale_run(SETTINGS, formulation="density")
    checked.finish()
    run = checked.rerun()
    forbid(monkeypatch, Projection, "expand")
    forbid(monkeypatch, Projection, "restrict")
    found, exact = run.finish()[-1], reservoir.fine_run().finish()[-1]
    for kind in ("well_pressures", "probe_pressures"):
        assert getattr(found, kind) == pytest.approx(getattr(exact, kind), abs=500)
    assert found.boundary_rates == pytest.approx(exact.boundary_rates, rel=1e-2)


def test_a_rerun_equals_a_new_run(box, solver, final_pressure):
    rate, controls = Schedule((0.0, 9 * DAY), (0.0, 2 / DAY)), (WellControl(pressure=2.1e7),)
    first = solver(box)
    first.finish()
    again = first.rerun(
        source_rates=[rate, 0.0], well_controls={"W": controls}, boundary={"ymin": 2.2e7}
    )
    changed = replace(
        box,
        sources=(replace(box.sources[0], rate=rate), replace(box.sources[1], rate=0.0)),
        wells=(replace(box.wells[0], controls=controls),),
        boundary={"ymin": 2.2e7},
    )
    expected = final_pressure(solver(changed))
    assert np.abs(final_pressure(again) - expected).max() < 1e-5 * np.ptp(expected)


@pytest.mark.ranks(1, 2)
def test_scenarios_equal_single_runs(box):
    run = Reservoir(box).multiscale_run(SETTINGS, formulation="density")
    rates = np.random.default_rng(0).uniform(-1, 1, (40, 5, 3)) / DAY
    many = run.scenarios(source_rates=rates[..., :2], well_rates=rates[..., 2:])
    times = (0.0, *many.times[:-1])
    for index in (0, 39):
        single = run.rerun(
            source_rates=[Schedule(times, tuple(rates[index, :, n])) for n in (0, 1)],
            well_controls={
                "W": [WellControl(t, r) for t, r in zip(times, rates[index, :, 2], strict=True)]
            },
        ).finish()
        assert many.well_pressures["W"][index] == pytest.approx(
            [r.well_pressures["W"] for r in single], abs=1e-2
        )
        assert many.probe_pressures["gauge"][index, -1] == pytest.approx(
            single[-1].probe_pressures["gauge"], abs=1e-2
        )
    with pytest.raises(InputError, match=r"shape \(scenarios, 5, 2\)"):
        run.scenarios(source_rates=rates)


@pytest.mark.ranks(1, 2, 3)
def test_a_saved_basis_loads_on_any_number_of_ranks(box, tmp_path, final_pressure, monkeypatch):
    world = MPI.COMM_WORLD
    shared, own = tmp_path / "shared", tmp_path / f"rank{world.rank}"
    expected = final_pressure(
        Reservoir(box).multiscale_run(SETTINGS, formulation="density", basis=shared)
    )
    Reservoir(box, comm=MPI.COMM_SELF).multiscale_run(SETTINGS, formulation="density", basis=own)
    world.Barrier()
    forbid(monkeypatch, Offline, "build")
    forbid(monkeypatch, Offline, "correctors")
    for comm, folder in ((MPI.COMM_SELF, shared), (world, tmp_path / "rank0")):
        run = Reservoir(box, comm=comm).multiscale_run(
            SETTINGS, formulation="density", basis=folder
        )
        assert np.abs(final_pressure(run, comm) - expected).max() < 1e-6 * np.ptp(expected)


def test_a_moved_source_costs_only_its_own_correctors(
    box, cell, tmp_path, final_pressure, monkeypatch
):
    Reservoir(box).multiscale_run(SETTINGS, basis=tmp_path)
    moved = Reservoir(replace(box, sources=(box.sources[0], Source(cell(5, 15), 1 / DAY))))
    expected = final_pressure(moved.multiscale_run(SETTINGS))
    sequences, solved = Correctors.krylov_sequences, []
    monkeypatch.setattr(
        Correctors,
        "krylov_sequences",
        lambda self, loads, *rest: solved.append(loads.shape[1]) or sequences(self, loads, *rest),
    )
    forbid(monkeypatch, Offline, "build")
    found = final_pressure(moved.multiscale_run(SETTINGS, basis=tmp_path))
    assert solved == [1]
    assert np.abs(found - expected).max() < 2e-3 * np.ptp(expected)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("dense_limit", [5000, 0])
def test_wells_change_on_a_saved_basis(
    model, cell, tmp_path, final_pressure, monkeypatch, dense_limit
):
    monkeypatch.setattr("cem_dolfinx.blocks.sharing.WHOLE_LIMIT", dense_limit)
    settings = MultiscaleSettings(coarse_cells=(10, 10), layers=1, global_loads=0)
    injector, producer = (WellControl(rate=1 / DAY),), (WellControl(pressure=2.1e7),)
    kept, moved, narrowed = (
        Well(name, cell(*place), 0.1, controls)
        for name, place, controls in (
            ("K", (5, 5), injector),
            ("M", (34, 6), producer),
            ("N", (6, 33), producer),
        )
    )
    box = model(cells=(40, 40), wells=(kept, moved, narrowed))
    Reservoir(box).multiscale_run(settings, formulation="density", basis=tmp_path)
    wells = kept, replace(moved, cells=cell(30, 10)), replace(narrowed, radius=0.01)
    changed = Reservoir(replace(box, wells=(*wells, Well("A", cell(33, 34), 0.1, injector))))
    expected = final_pressure(changed.fine_run())

    solve, solved = LocalCorrectors.solve, []
    monkeypatch.setattr(
        LocalCorrectors, "solve", lambda *a, **k: solved.append(len(a[1])) or solve(*a, **k)
    )
    forbid(monkeypatch, Offline, "build")
    found = final_pressure(changed.multiscale_run(settings, formulation="density", basis=tmp_path))
    assert sum(solved) == 3
    assert np.abs(found - expected).max() < 2e-3 * np.ptp(expected)
    without = Reservoir(replace(box, wells=(), sources=(Source(cell(5, 5), 1 / DAY),)))
    found = final_pressure(without.multiscale_run(settings, formulation="density", basis=tmp_path))
    expected = final_pressure(without.fine_run())
    assert np.abs(found - expected).max() < 2e-3 * np.ptp(expected)


@pytest.mark.ranks(2)
def test_ranks_may_collect_their_garbage_at_different_times(box):
    reservoir = Reservoir(box)
    gc.disable()
    try:
        run = reservoir.multiscale_run(SETTINGS, formulation="density")
        expected, run.cycle = run.finish()[-1].well_pressures, run
        del run
        if MPI.COMM_WORLD.rank == 0:
            gc.collect()
        assert reservoir.fine_run().finish()[-1].well_pressures == pytest.approx(expected, abs=500)
    finally:
        gc.enable()


def cut_short(folder):
    values = folder / "basis_values.0.npy"
    values.write_bytes(values.read_bytes()[:-100])


def flip_a_bit(folder):
    data = bytearray((folder / "stiffness.npy").read_bytes())
    data[-20] ^= 1
    (folder / "stiffness.npy").write_bytes(data)


def make_newer(folder):
    manifest = json.loads((folder / "basis.json").read_text())
    (folder / "basis.json").write_text(json.dumps(manifest | {"version": 3}))


@pytest.mark.parametrize(
    ("damage", "change", "reason"),
    [
        (cut_short, {}, "cut short"),
        (flip_a_bit, {}, "checksum"),
        (make_newer, {}, "newer format"),
        (lambda folder: (folder / "basis.json").unlink(), {}, "no basis.json"),
        (lambda folder: (folder / "basis.json").write_text("[1"), {}, "damaged"),
        (None, {"rock": Rock(1e-13, 0.2)}, "stale.*rock.permeability"),
        (None, {"step_sizes": (DAY,)}, "stale.*time.step"),
        (None, {"boundary": {"ymax": 2e7}}, "stale.*pressure faces"),
    ],
)
def test_a_bad_basis_is_refused_and_left_alone(box, tmp_path, damage, change, reason):
    Reservoir(box).multiscale_run(SETTINGS, basis=tmp_path)
    if damage:
        damage(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=reason):
        Reservoir(replace(box, **change)).multiscale_run(SETTINGS, basis=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def sample_model():
    permeability = 1e-13 * (1 + np.arange(24.0).reshape(6, 4))
    source = Source((slice(0, 1), slice(1, 2)), 1e-6)
    fluid = Fluid(1e-3, 1e-9, 1000.0, 1e7)
    grid, rock = Grid.uniform((6, 4), 10.0), Rock(permeability, 0.2)
    return FlowModel(grid, rock, fluid, 1e7, (100.0,) * 2, {"xmax": 0.99e7}, (source,))


@pytest.mark.ranks(1, 2)
def test_a_basis_of_format_1_still_loads(final_pressure, monkeypatch):
    forbid(monkeypatch, Offline, "correctors")
    reservoir = Reservoir(sample_model())
    settings = MultiscaleSettings(coarse_cells=(2, 1), modes=2, layers=1)
    folder = Path(__file__).with_name("basis_v1")
    assert (folder / "basis.json").exists()
    found = final_pressure(reservoir.multiscale_run(settings, formulation="density", basis=folder))
    exact = final_pressure(reservoir.fine_run())
    assert np.abs(found - exact).max() < 1e-2 * np.ptp(exact)


def sample_with_a_well(place=4):
    well = Well("W", (slice(place, place + 1), slice(2, 3)), 0.1, (WellControl(pressure=0.98e7),))
    return Reservoir(replace(sample_model(), wells=(well,)))


@pytest.mark.parametrize("name", ["basis_v1_with_a_well", "basis_v2"])
def test_saved_bases_with_wells_still_load(name, tmp_path, final_pressure, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name(f"{name}.zip"), tmp_path)
    settings = MultiscaleSettings(modes=2)  # the blocks and the layers are those of the basis

    def error(reservoir, basis):
        run = reservoir.multiscale_run(settings, formulation="density", basis=basis)
        exact = final_pressure(reservoir.fine_run())
        return np.abs(final_pressure(run) - exact).max() / np.ptp(exact)

    forbid(monkeypatch, Offline, "build")
    if "v1" in name:
        with pytest.raises(InputError, match="different set of wells"):
            error(sample_with_a_well(2), tmp_path)
        assert error(sample_with_a_well(2), Path(__file__).with_name("basis_v1")) < 1e-2
    else:
        assert error(sample_with_a_well(2), tmp_path) < 1e-2
    forbid(monkeypatch, Offline, "correctors")
    assert error(sample_with_a_well(), tmp_path) < 1e-2
