import csv
import json
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from cem_dolfinx.flow import Run
from cem_dolfinx.machine import _cgroup_limits

OUT = Path("results/case")


@pytest.mark.ranks(1, 2)
@pytest.mark.pictures
def test_a_run_writes_what_the_interface_promises(cli, read_vtr):
    printed = cli("run case.toml --method both --arrays").out
    assert printed.count("Energy error") == 1
    assert "\x1b" not in printed

    summary = json.loads((OUT / "summary.json").read_text())
    assert summary["ranks"] == MPI.COMM_WORLD.size
    assert 50 < summary["peak_memory_mb"] / summary["ranks"] < 20_000
    common = {"dofs", "newton_iterations", "mass_balance"}
    assert set(summary["fine"]) >= common | {"seconds"}
    assert set(summary["cem"]) >= common | {
        *("offline_seconds", "online_seconds"),
        *("smallest_dropped_eigenvalue", "estimated_energy_error"),
    }
    assert set(summary["errors"]) == {"l2", "l2_change", "energy"}
    assert 0 < summary["errors"]["energy"] < 0.3
    assert f"{summary['errors']['energy']:.2e}" in printed

    entries = list(ElementTree.parse(OUT / "fields.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [86400 * n for n in range(7)]
    steps = [read_vtr(OUT / entry.get("file")) for entry in entries]
    assert_allclose(steps[0]["permeability"], np.load("permeability.npy") * 9.869233e-16, rtol=1e-6)
    for method in ("cem", "fine"):
        pressures = np.load(OUT / f"pressure_{method}.npy")
        assert pressures.shape == (7, 13, 9)
        assert_allclose(pressures[0, 1:], 200e5)
        assert_allclose(pressures[1:, 0], 210e5)
        assert_array_equal([step[f"pressure_{method}"] for step in steps], pressures)
        assert steps[-1][f"velocity_{method}"][0, :, 0].mean() > 0  # in through xmin

    assert_allclose([float(row["rate_m3_per_s"]) for row in table("wells.csv")], [-1e-5] * 12)
    assert all(float(row["rate_m3_per_s"]) > 0 for row in table("boundaries.csv"))
    probed = [float(row["pressure_pa"]) for row in table("probes.csv") if row["method"] == "fine"]
    assert_allclose(probed, pressures[1:, 11:, :2].mean(axis=(1, 2)), rtol=1e-4)
    by_block = read_vtr(OUT / "indicators.vtr")["error_indicator"][::3, ::4]
    assert np.linalg.norm(by_block) == pytest.approx(summary["cem"]["estimated_energy_error"])
    assert {path.stem for path in OUT.glob("*.png")} == {"slices", "history", "indicators"}


def table(name):
    with (OUT / name).open() as file:
        return list(csv.DictReader(file))


def test_a_second_run_leaves_nothing_of_the_first(cli, contents):
    cli(f"run case.toml --method both --arrays --basis {OUT}/basis")
    (OUT / "notes.txt").write_text("mine")
    basis = contents(OUT / "basis")

    cli("run --set time.steps=3 output.every=2 case.toml --method fine")
    assert contents(OUT / "basis") == basis != {}
    assert {name for name in contents(OUT) if not name.startswith(("basis", "."))} == {
        *("notes.txt", "summary.json", "report.csv", "checkpoint.npz", "slices.png", "history.png"),
        *("wells.csv", "boundaries.csv", "probes.csv", "fields.pvd"),
        *(f"fields/step_0000{step}.vtr" for step in (0, 2, 3)),
    }
    assert [row["step"] for row in table("wells.csv")] == ["1", "2", "3"]


def test_steps_without_output_rebuild_no_field_and_blas_has_one_thread(cli, monkeypatch):
    calls, pressure = {}, Run.pressure_field

    def record(run):
        calls[run.step] = {
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        }
        return pressure(run)

    monkeypatch.setattr(Run, "pressure_field", record)
    with threadpool_limits(limits=2):
        cli("run case.toml --set output.every=0")
    assert calls == {0: {1}, 6: {1}}


@pytest.mark.ranks(1, 2)
def test_example_and_check_speak_once(cli, workdir):
    assert cli("--help").out.count("usage:") == 1
    assert cli("example").out.count("channels2d") == 1
    cli("example channels2d")
    assert "exists already" in cli("example channels2d", status=2).err

    printed = cli("check channels2d.toml").out
    assert printed.count("64 x 64") == 1
    assert "Expected memory" in printed
    assert not (workdir / "results").exists()
    unlikely = cli("check case.toml --set fluid.viscosity='1e-9cP'")
    assert unlikely.err.count("warning: ") == 1
    assert "fluid.viscosity" in unlikely.err


@pytest.mark.parametrize("command", ["run", "check"])
def test_a_case_beyond_the_memory_is_refused(cli, monkeypatch, command):
    monkeypatch.setattr("cem_dolfinx.machine._cgroup_limits", lambda: [100_000_000])
    assert "there are 0.1 GB" in cli(f"{command} case.toml", status=2).err


def test_container_limits_are_found_above_the_own_group(tmp_path):
    for name, text in {
        "self": "4:memory:/job\n3:cpu:/job\n0::/a/b\n",
        "memory/job/memory.limit_in_bytes": "300\n",
        "a/memory.max": "200\n",
        "a/b/memory.max": "max\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _cgroup_limits(tmp_path / "self", tmp_path) == [300, 200]
