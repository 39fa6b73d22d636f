"""The `cem-dolfinx` command: its arguments, its messages and its exit status."""

import argparse
import codecs
import io
import re
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_dolfinx import __version__
from cem_dolfinx.errors import CemWarning, InputError, SolverError
from cem_dolfinx.names import as_path, as_text

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_SECONDS_TO_MEET = 10.0  # for the other ranks to arrive with the same error
_STUDIES = {
    "ensemble": "run members of a study's prior, to see what may happen",
    "match": "fit a study's observations, and forecast with the uncertainty that is left",
    "optimise": "choose the wells' rates under a study's limits",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Collective."""
    comm = MPI.COMM_WORLD
    _print_any_name()
    options = _parse(arguments, speaks=comm.rank == 0)
    meeting_point = comm.Dup()  # on `comm`, a rank that missed the error is in some other call
    try:
        with _plain_warnings(speaks=comm.rank == 0):
            _dispatch(comm, options)
    except (InputError, SolverError) as error:
        status = _BAD_INPUT if isinstance(error, InputError) else _FAILED
        if not _all_arrive(meeting_point):
            return _end_all(comm, status, f"error: {error}")
        if comm.rank == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        meeting_point.Barrier()  # a launcher may stop rank 0 as soon as another rank has exited
        return status
    except KeyboardInterrupt:
        hint = "; --resume continues the run" if options.command in ("run", *_STUDIES) else ""
        return _end_all(comm, _INTERRUPTED, f"interrupted{hint}")
    except MemoryError:
        return _end_all(comm, _FAILED, f"error: rank {comm.rank} ran out of memory")
    except Exception:
        return _end_all(comm, _FAILED, f"{traceback.format_exc()}error: rank {comm.rank} failed")
    finally:
        meeting_point.Free()
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cem-dolfinx",
        description="Compressible flow in high-contrast rock, by CEM-GMsFEM on FEniCSx.",
        epilog="Every command also works under mpiexec. "
        "Exit status: 0 done, 1 the computation failed, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    run = command("run", "solve a case and write its results")
    check = command("check", "validate a case; show its grid, ranges and expected memory")
    scenarios = command("scenarios", "run a case under each well schedule of a CSV table")
    example = command("example", "list the built-in cases, or write one into this folder")
    studies = [command(name, purpose) for name, purpose in _STUDIES.items()]
    for with_method in (run, check):
        with_method.add_argument(
            "--method",
            choices=("cem", "fine", "both"),
            default="cem",
            help="multiscale (the default), fine grid, or both with the errors between them",
        )
    for with_case in (run, check, scenarios, *studies):
        with_case.add_argument("case", type=as_path, metavar="CASE", help="a TOML case or a deck")
        with_case.add_argument(
            "--set",
            action="append",
            type=as_text,
            default=[],
            metavar="KEY=VALUE",
            help="override a key of the case with a TOML value, as in multiscale.layers=3",
        )
    run.add_argument("--out", type=as_path, metavar="DIR", help="default: results/CASE")
    run.add_argument("--arrays", action="store_true", help="also save all pressures as .npy")
    for with_basis in (run, scenarios, *studies):
        purpose = "reuse the basis there, or build and save it"
        with_basis.add_argument("--basis", type=as_path, metavar="DIR", help=purpose)
    run.add_argument("--resume", action="store_true", help="continue a run that was stopped")
    scenarios.add_argument("schedules", type=as_path, metavar="SCHEDULES", help="a CSV table")
    scenarios.add_argument(
        "--out", type=as_path, metavar="DIR", help="default: results/CASE-SCHEDULES"
    )
    scenarios.add_argument(
        "--tolerance", type=float, default=0.03, help="of the energy error; default: %(default)s"
    )
    scenarios.add_argument(
        "--trained", type=as_path, metavar="FILE", help="load the reduced model, and save it there"
    )
    for study in studies:
        study.add_argument("study", type=as_path, metavar="STUDY", help="a TOML study file")
        study.add_argument(
            "--out", type=as_path, metavar="DIR", help="default: results/CASE-COMMAND"
        )
        study.add_argument("--resume", action="store_true", help="reuse the runs made so far")
    example.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _parse(arguments: Sequence[str] | None, *, speaks: bool) -> argparse.Namespace:
    with ExitStack() as stack:
        if not speaks:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        return _parser().parse_args(_one_per_set(sys.argv[1:] if arguments is None else arguments))


def _one_per_set(arguments: Sequence[str]) -> list[str]:
    """Read `--set a=1 b=2` as two options. With `nargs`, `--set` would swallow the case file."""
    result: list[str] = []
    for argument in arguments:
        if result[-2:-1] == ["--set"] and re.match(r"\w[^=/]*=", argument):
            result.append("--set")
        result.append(argument)
    return result


def _dispatch(comm: MPI.Comm, options: argparse.Namespace) -> None:
    # Imported late, so that --help and a mistyped option do not wait for them.
    from cem_dolfinx.cli import run, scenarios
    from cem_dolfinx.output.terminal import Terminal
    from cem_dolfinx.parallel import single_threaded

    # PETSc has taken these two over by now, and would report them as a crash.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    terminal = Terminal(speaks=comm.rank == 0)
    if options.command == "example":
        from cem_dolfinx.cli.example import give_example

        give_example(comm, terminal, options.name)
    elif options.command in _STUDIES:
        from cem_dolfinx.cli.study import run_study

        run_study(comm, terminal, options)
    elif options.command == "check":
        loaded = run.read_case(comm, options.case, options.set)
        run.check_case(comm, terminal, loaded, options.method)
    elif options.command == "scenarios":
        wanted = scenarios.ScenarioOptions(
            schedules=options.schedules,
            out=options.out or Path("results", f"{options.case.stem}-{options.schedules.stem}"),
            tolerance=options.tolerance,
            basis=options.basis,
            trained=options.trained,
        )
        loaded = run.read_case(comm, options.case, options.set)
        with single_threaded():
            scenarios.run_scenarios(comm, terminal, loaded, wanted)
    else:
        chosen = run.RunOptions(
            out=options.out or Path("results", options.case.stem),
            method=options.method,
            arrays=options.arrays,
            basis=options.basis,
            resume=options.resume,
        )
        loaded = run.read_case(comm, options.case, options.set)
        with single_threaded():
            run.run_case(comm, terminal, loaded, chosen)


def _print_any_name() -> None:
    """A letter that the locale lacks is printed as an escape, and a path as its own bytes."""

    def spell(error: Any) -> tuple[str | bytes, int]:
        letter = error.object[error.start]
        handler = "surrogateescape" if "\udc80" <= letter <= "\udcff" else "backslashreplace"
        return letter.encode("ascii", handler), error.start + 1

    codecs.register_error("cem_dolfinx.spell", spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="cem_dolfinx.spell")


@contextmanager
def _plain_warnings(*, speaks: bool) -> Iterator[None]:
    """Show our warnings once, without the source line. Other warnings stay as they are."""
    shown: set[str] = set()  # both methods may give the same one
    # Not left to PYTHONWARNINGS, which would hide a poor result or turn it into a traceback.
    with warnings.catch_warnings(action="always", category=CemWarning):
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, CemWarning):
                show_other(message, category, *where, **more)
            elif speaks and str(message) not in shown:
                shown.add(str(message))
                print(f"warning: {message}", file=sys.stderr, flush=True)

        warnings.showwarning = show
        yield


def _all_arrive(comm: MPI.Comm) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + _SECONDS_TO_MEET
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _end_all(comm: MPI.Comm, status: int, message: str) -> int:
    """For a failure of this rank alone: the others would wait for it for ever."""
    try:
        print(message, file=sys.stderr, flush=True)
    finally:
        if comm.size > 1:
            time.sleep(0.3)  # on an abort the launcher drops what it has not yet passed on
            comm.Abort(status)
    return status
