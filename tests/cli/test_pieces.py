"""What the ranks write in pieces, VTK reads as the grid that rank 0 writes alone."""

import json
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cem_dolfinx.errors import SolverError
from cem_dolfinx.flow import Run

xml = pytest.importorskip("vtkmodules.vtkIOXML")
to_numpy = pytest.importorskip("vtkmodules.util.numpy_support").vtk_to_numpy

RUN = "run case.toml --method both --set time.steps=2"


def arrays_in(path: Path) -> dict:
    kind = {"r": "Rectilinear", "u": "Unstructured"}[path.suffix[-1]]
    reader = getattr(xml, f"vtkXML{'P' * path.suffix.startswith('.p')}{kind}GridReader")()
    reader.SetFileName(str(path))
    reader.Update()
    grid, found = reader.GetOutput(), {}
    for data in (grid.GetPointData(), grid.GetCellData()):
        found |= {
            data.GetArrayName(n): to_numpy(data.GetArray(n))
            for n in range(data.GetNumberOfArrays())
        }
    found["corner"] = np.array(
        [grid.GetCell(n).GetBounds() for n in range(grid.GetNumberOfCells())]
    )
    order = np.lexsort(found["ijk"].T) if "ijk" in found else slice(None)
    return {name: array[order].copy() for name, array in found.items()}


def assert_alike(cli, line: str, skipped: tuple[str, ...] = ()) -> None:
    cli(f"{line} --out whole")
    cli(f"{line} --out pieces --set output.pieces=true")
    series = [ElementTree.parse(f"{out}/fields.pvd").iter("DataSet") for out in ("whole", "pieces")]
    names = [[entry.get("file") for entry in entries] for entries in series]
    for listed, out in zip(names, ("whole", "pieces"), strict=True):
        listed += [path.name for path in Path(out).glob("indicators.*vt?")]
    assert len(names[0]) >= 3
    for one, other in zip(*names, strict=True):
        whole, pieces = arrays_in(Path("whole", one)), arrays_in(Path("pieces", other))
        assert whole.keys() == pieces.keys()
        for name in whole.keys() - set(skipped):
            assert_allclose(
                pieces[name], whole[name], atol=1e-6 * np.nanmax(abs(whole[name])), err_msg=name
            )
    MPI.COMM_WORLD.Barrier()


@pytest.mark.ranks(3)
def test_boxes_in_both_schemes_and_rock_that_splits_its_nodes(cli, workdir):
    assert_alike(cli, RUN)
    active = np.ones((12, 8))
    active[[3, 4, 7, 8], [3, 4, 1, 2]] = active[:2, 6:] = 0
    if MPI.COMM_WORLD.rank == 0:
        np.save("active.npy", active)
    holed = f'{RUN} --set rock.active={{file="active.npy"}}'
    assert_alike(cli, f"{holed} --set solver.scheme=two-point")
    # A split node shows either side's value. The cells' own pressures tell both.
    assert_alike(cli, holed, skipped=("pressure_cem", "pressure_fine"))


@pytest.mark.ranks(2)
def test_a_faulted_deck(cli):
    cli("example faulted")
    (case,) = Path().glob("faulted.toml")
    assert_alike(cli, f"run {case} --method fine --set time.steps=2")


@pytest.mark.ranks(2)
def test_a_lost_piece_stops_a_resume_and_a_new_run_clears_them_all(cli, monkeypatch, contents):
    advance, line = Run.advance, "run case.toml --out out"

    def advance_or_stop(run):
        if run.step == 2:
            raise SolverError("stopped")
        return advance(run)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "advance", advance_or_stop)
        cli(f"{line} --set output.pieces=true", status=1)
    assert [path.name for path in Path("out/pieces").glob("*/check*")] == ["checkpoint_00002.npz"]
    for name in ("checkpoint_00002.npz", "step_00001.vtr"):
        MPI.COMM_WORLD.Barrier()
        if MPI.COMM_WORLD.rank == 0:
            Path("out/pieces/00001", name).unlink()
        MPI.COMM_WORLD.Barrier()
        before = contents("out")
        assert name in cli(f"{line} --resume", status=2).err
        assert contents("out") == before
    cli(line)
    assert not [name for name in contents("out") if "pieces" in name or ".pvtr" in name]
    assert len(json.loads(contents("out")["summary.json"])["cem"]["newton_iterations"]) == 6
