"""What all tests share: the fixtures `mpirun`, `shared` and `read_vtr`, and the `ranks` marker.

`@pytest.mark.ranks(1, 2, 3)` runs a test once for each count: in this process for 1, and otherwise
in a new pytest under `mpiexec`. There `tmp_path` is one folder for all ranks, and the first failure
on any rank ends them all.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Generator
from contextlib import suppress
from pathlib import Path

import pytest

_TIMEOUT = 600.0  # ends a hang; a slow, busy machine must stay well within it
_SCRATCH = "CEM_DOLFINX_TEST_SCRATCH"  # set for the ranks of a marked test, and only for them

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

_LAUNCHER_SETTINGS = {
    # Open MPI: allow root, and more ranks than cores (the spellings of versions 4 and 5).
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # A waiting rank should leave its core to one that works.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
}


def _mpiexec() -> str:
    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    return beside_python or shutil.which("mpiexec") or pytest.fail("mpiexec was not found")


def _stop(process: subprocess.Popen[str]) -> None:
    """Ask first: only the launcher can reach ranks that have left its process group."""
    for request in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, request)
            process.wait(5)


def _mpirun(
    ranks: int,
    *args: object,
    timeout: float = _TIMEOUT,
    cwd: Path | None = None,
    check: bool = True,
    env: dict[str, str] | None = None,
) -> subprocess.CompletedProcess[str]:
    command = [_mpiexec(), "-n", str(ranks), sys.executable, *map(str, args)]
    with subprocess.Popen(
        command,
        cwd=cwd,
        # MPI_Init changes the C environment, which a child would inherit, but not os.environ.
        env=_LAUNCHER_SETTINGS | dict(os.environ) | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired as late:
            _stop(process)
            output = b"".join(part or b"" for part in (late.stdout, late.stderr))
            message = f"{command} ran for over {timeout:g} s\n{output.decode(errors='replace')}"
            raise pytest.fail.Exception(message, pytrace=False) from None
        except BaseException:
            _stop(process)
            raise
    if check and process.returncode:
        pytest.fail(f"{command} exited with {process.returncode}\n{stdout}{stderr}", pytrace=False)
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


@pytest.fixture(scope="session")
def mpirun() -> Callable[..., subprocess.CompletedProcess[str]]:
    """`mpirun(ranks, *args, timeout, cwd, check, env)` runs `mpiexec -n ranks python *args`."""
    return _mpirun


@pytest.fixture(scope="session")
def shared(pytestconfig: pytest.Config) -> Path:
    """The benchmark cases and data beside the checkout."""
    folder = pytestconfig.rootpath.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("needs the benchmark cases and data in ../shared")
    return folder


@pytest.fixture(scope="session")
def read_vtr() -> Callable[[Path], dict]:
    """Reads a `.vtr` file with VTK itself, into arrays that are indexed like the grid."""
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def read(path: Path) -> dict:
        reader = xml.vtkXMLRectilinearGridReader()
        reader.SetFileName(str(path))
        reader.Update()
        grid = reader.GetOutput()
        arrays = {a: vtk_to_numpy(getattr(grid, f"Get{a.upper()}Coordinates")()) for a in "xyz"}
        nodes = [len(along) for along in arrays.values() if len(along) > 1]
        cells = [count - 1 for count in nodes]
        for data, shape in ((grid.GetPointData(), nodes), (grid.GetCellData(), cells)):
            for index in range(data.GetNumberOfArrays()):
                rows = vtk_to_numpy(data.GetArray(index))
                arrays[data.GetArrayName(index)] = rows.reshape(*shape, *rows.shape[1:], order="F")
        return {name: array.copy() for name, array in arrays.items()}

    return read


@pytest.fixture(autouse=True)
def _rank_count() -> None:
    """Gives the `ranks` marker something to parametrize in every test."""


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if marker := metafunc.definition.get_closest_marker("ranks"):
        metafunc.parametrize("_rank_count", marker.args, indirect=True, ids="ranks{}".format)


class _UnderMpiexec(pytest.Item):
    """Stands in for a marked test, so that its fixtures are set up on the ranks only."""

    def __init__(self, *, test: pytest.Function, **kwargs) -> None:
        super().__init__(**kwargs)
        self._test = test
        self.own_markers.extend(test.own_markers)

    def reportinfo(self) -> tuple[os.PathLike[str] | str, int | None, str]:
        return self._test.reportinfo()

    def runtest(self) -> None:
        with tempfile.TemporaryDirectory() as name:
            result = _mpirun(
                _ranks_of(self._test),
                *("-m", "pytest", "-qs", "--runxfail", "-p", "no:cacheprovider", self.nodeid),
                timeout=self.get_closest_marker("ranks").kwargs.get("timeout", _TIMEOUT),
                cwd=self.config.rootpath,
                check=False,
                env={_SCRATCH: name},
            )
            failures = [path.read_text() for path in sorted(Path(name).glob("failed.*"))]
            skips = [path.read_text() for path in Path(name).glob("skipped.*")]
        if result.returncode:
            pytest.fail("\n".join([*failures, result.stdout, result.stderr]), pytrace=False)
        if skips:
            pytest.skip(skips[0])


def _ranks_of(item: pytest.Item) -> int:
    return item.callspec.params.get("_rank_count", 1) if hasattr(item, "callspec") else 1


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for index, item in enumerate(items):
        if _ranks_of(item) > 1 and _SCRATCH not in os.environ:
            items[index] = _UnderMpiexec.from_parent(item.parent, name=item.name, test=item)


if _SCRATCH in os.environ:
    from mpi4py import MPI

    @pytest.fixture
    def tmp_path() -> Path:
        folder = Path(os.environ[_SCRATCH]) / "tmp"
        folder.mkdir(exist_ok=True)
        return folder

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
        report = yield
        world = MPI.COMM_WORLD
        if not report.passed:
            # In a file, because the launcher may drop what an aborting rank prints.
            text = (
                report.longrepr[2] if report.skipped else f"rank {world.rank}:\n{report.longrepr}"
            )
            Path(os.environ[_SCRATCH], f"{report.outcome}.{world.rank}").write_text(text)
        if report.failed:
            world.Abort(1)
            os._exit(1)  # MPICH returns from Abort before the launcher acts
        return report
