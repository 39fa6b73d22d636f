"""What all tests share: the `ranks` marker, and the fixtures that run programs and read results.

`@pytest.mark.ranks(1, 2, 3)` runs a test once for each count: in this process for 1, and otherwise
in an MPI job that serves one test after another. There `tmp_path` is one folder for all ranks. The
first failure on any rank, or the timeout, ends the job, and the next test gets a new one.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from pathlib import Path

import pytest

_TIMEOUT = 600.0  # ends a hang; a slow, busy machine must stay well within it
_MOST_JOBS = 2  # that wait for tests; each of their ranks holds some 300 MB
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


def _launch(
    ranks: int, *args: object, env: dict[str, str] | None = None, **options
) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [_mpiexec(), "-n", str(ranks), sys.executable, *map(str, args)],
        # MPI_Init changes the C environment, which a child would inherit, but not os.environ.
        env=_LAUNCHER_SETTINGS | dict(os.environ) | (env or {}),
        text=True,
        start_new_session=True,
        **options,
    )


def _mpirun(
    ranks: int,
    *args: object,
    timeout: float = _TIMEOUT,
    cwd: Path | None = None,
    check: bool = True,
    env: dict[str, str] | None = None,
) -> subprocess.CompletedProcess[str]:
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with _launch(ranks, *args, cwd=cwd, env=env, **pipes) as process:
        command = process.args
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


class _Job:
    """Ranks that run `serve_ranks.py`."""

    def __init__(self, ranks: int) -> None:
        self._log = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        streams = {"stdin": subprocess.PIPE, "stdout": self._log, "stderr": self._log}
        script = Path(__file__).with_name("serve_ranks.py")
        self._process = _launch(ranks, script, cwd=script.parents[1], **streams)

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def run(self, request: dict, timeout: float) -> str | None:
        """Returns why the request has failed, if it has."""
        done, deadline = Path(request["folder"], "done"), time.monotonic() + timeout
        print(json.dumps(request), file=self._process.stdin, flush=True)
        try:
            while not done.exists() and self.is_alive() and time.monotonic() < deadline:
                time.sleep(0.01)
            if done.exists():
                return None
            status = self._process.poll()
            ending = f"ran for over {timeout:g} s" if status is None else f"exited with {status}"
            self._log.seek(0)
            return f"{ending}\n{self._log.read()}"
        finally:
            if not done.exists():
                _stop(self._process)

    def close(self) -> None:
        with suppress(BrokenPipeError, subprocess.TimeoutExpired):
            self._process.stdin.close()
            self._process.wait(30)
        if self.is_alive():
            _stop(self._process)
        self._log.close()


_jobs: dict[int, _Job] = {}  # by their ranks, the last used last


def _job(ranks: int) -> _Job:
    job = _jobs.pop(ranks, None)
    if job and not job.is_alive():
        job.close()
        job = None
    if len(_jobs) == _MOST_JOBS:
        _jobs.pop(next(iter(_jobs))).close()
    return _jobs.setdefault(ranks, job or _Job(ranks))


def _on_ranks(ranks: int, *args: object, timeout: float = _TIMEOUT, cwd: Path | None = None) -> str:
    with tempfile.TemporaryDirectory() as name:
        request = {
            "arguments": [str(arg) for arg in args],
            "cwd": str(cwd or Path.cwd()),
            "env": {_SCRATCH: name},
            "folder": name,
        }
        failure = _job(ranks).run(request, timeout)
        failures, skips, outputs = (
            [path.read_text(errors="replace") for path in sorted(Path(name).glob(f"{kind}.*"))]
            for kind in ("failed", "skipped", "output")
        )
    if failure:
        heading = f"{request['arguments']} on {ranks} ranks {failure}"
        pytest.fail("\n".join([*failures, *outputs, heading]), pytrace=False)
    if skips:
        pytest.skip(skips[0])
    return "".join(outputs)


def pytest_sessionfinish() -> None:
    while _jobs:
        _jobs.popitem()[1].close()


@pytest.fixture(scope="session")
def on_ranks() -> Callable[..., str]:
    """`on_ranks(ranks, *args, timeout, cwd)` runs `python *args` in the long-lived job.

    The arguments name a script or a module, which must succeed. Returns what the ranks printed.
    """
    return _on_ranks


@pytest.fixture(scope="session")
def mpirun() -> Callable[..., subprocess.CompletedProcess[str]]:
    """`mpirun(ranks, *args, timeout, cwd, check, env)` runs `mpiexec -n ranks python *args`.

    Each call costs seconds of start-up. It is for tests of how a process starts or ends.
    """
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


@pytest.fixture
def unrendered(request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> None:
    """Figures are put together, but saved as empty files, unless the test is marked `pictures`.

    Matplotlib's rendering takes most of the time of a command on a tiny case.
    """
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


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
        _on_ranks(
            _ranks_of(self._test),
            *("-m", "pytest", "-qs", "--runxfail", self.nodeid),
            *("-p", "no:cacheprovider", "-p", "no:unraisableexception"),  # each costs time
            timeout=self.get_closest_marker("ranks").kwargs.get("timeout", _TIMEOUT),
            cwd=self.config.rootpath,
        )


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
