"""The `run` and `check` commands: a case file to an output folder. Both are collective."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_dolfinx.case import Case, describe_case, load_case
from cem_dolfinx.compiler import require_toolchain
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.flow import (
    ErrorNorms,
    MultiscaleRun,
    Reservoir,
    Run,
    StepReport,
    check_model,
    expected_memory,
    resolved_settings,
)
from cem_dolfinx.flow.discrete.pressure_field import FlowField
from cem_dolfinx.flow.outline import outline
from cem_dolfinx.machine import peak_memories, total_memory
from cem_dolfinx.messages import asked_of_root, listed_on_root, only_on_root
from cem_dolfinx.output.checkpoint import RunIdentity
from cem_dolfinx.output.results import Results
from cem_dolfinx.output.summary import Summary, closing_table, result_of
from cem_dolfinx.output.terminal import Terminal
from cem_dolfinx.output.vectors import written_keywords
from cem_dolfinx.parallel import fail_together, on_root, warn
from cem_dolfinx.progress import Progress

_SECONDS_BETWEEN_CHECKPOINTS = 30.0  # where no fields are written for that long
# A checkpoint holds all steps so far, so one at each step would make a long run's cost quadratic.
_SHARE_AT_RISK = 0.01


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    out: Path
    method: str
    arrays: bool
    basis: Path | None
    resume: bool


def read_case(comm: MPI.Comm, path: Path, overrides: Sequence[str]) -> Case:
    """Rank 0 reads it, and the other ranks get it with the model's outline."""
    case: Case | None = only_on_root(comm, lambda: load_case(path, overrides))
    shared: Case = comm.bcast(case and replace(case, model=outline(case.model)))
    return case or shared


def reservoir_of(comm: MPI.Comm, case: Case) -> Reservoir:
    return Reservoir(None if comm.rank else case.model, comm=comm)


def check_case(comm: MPI.Comm, terminal: Terminal, case: Case, method: str) -> None:
    """Describe a case, and refuse it if `run_case` would."""

    def rows() -> list[tuple[str, str]]:
        settings = resolved_settings(case.model, case.multiscale)
        needed = expected_memory(case.model, case.multiscale, method, ranks=comm.size)
        memory = "Expected memory", f"{_gigabytes(needed)} with --method {method}"
        return [*describe_case(replace(case, multiscale=settings)), memory]

    terminal.list(on_root(comm, rows))
    _name_unwritten(comm, case)
    require_memory(comm, case, method)
    on_root(comm, lambda: check_model(case.model))
    require_toolchain(comm)
    terminal.say(f"{case.path} is ready to run.")


def run_case(comm: MPI.Comm, terminal: Terminal, case: Case, options: RunOptions) -> None:
    require_memory(comm, case, options.method)
    _name_unwritten(comm, case)
    if options.basis is not None and options.method == "fine":
        warn(comm, "--basis has no effect with --method fine")
    identity = RunIdentity(case.fingerprint, options.method, options.arrays)
    results = Results(options.out, case, identity)
    try:
        done = on_root(comm, lambda: results.open(resume=options.resume))
        path, in_pieces = comm.bcast((results.path, results.series.in_pieces))
        if comm.rank:
            results.write_to(path, in_pieces=in_pieces)
        summary = on_root(comm, results.finished_summary)
        if summary is not None:
            terminal.say("This run has finished already.")
        else:
            terminal.say(*on_root(comm, lambda: _opening_lines(case, options, done)))
            with terminal.progress() as progress:
                simulation = _Simulation(comm, case, options, results, progress)
                simulation.take_steps(done)
            summary = simulation.finish()
        _write(comm, options.out, results.publish)
    except SolverError as error:
        if results.path == options.out:
            raise
        kept = f"The earlier results in {options.out} are kept; this run's are in {results.path}."
        raise SolverError(f"{error}\n{kept}") from None
    finally:
        results.close()
    terminal.say(*closing_table(summary, case.shown), f"Results are in {options.out}")


class _Simulation:
    """The methods' runs in lock step, and their output. Construction does the offline work."""

    def __init__(
        self, comm: MPI.Comm, case: Case, options: RunOptions, results: Results, progress: Progress
    ) -> None:
        self._comm, self._out, self._results, self._progress = comm, options.out, results, progress
        self._last_step = len(case.model.step_sizes)
        reservoir, self._piece = reservoir_of(comm, case), None
        if results.series.in_pieces:
            box, model = reservoir.piece()
            self._piece = results.piece(comm.rank, box, model, listed_on_root(comm, box))
        self._runs: dict[str, Run] = {}
        if options.method != "fine":
            self._runs["cem"] = reservoir.multiscale_run(
                case.multiscale,
                formulation=case.formulation,
                basis=options.basis,
                progress=progress,
            )
        if options.method != "cem":
            self._runs["fine"] = reservoir.fine_run(formulation=case.formulation)
        self._errors = ErrorNorms(reservoir) if options.method == "both" else None
        self._parts: dict[str, Run | ErrorNorms] = dict(self._runs)
        if self._errors is not None:
            self._parts["errors"] = self._errors

    def take_steps(self, done: int) -> None:
        """Go to the end: from the checkpoint after step `done`, or from the start if that is 0."""
        results = self._results
        if done:
            self._restore(done)
        self._write(results.begin)
        self._write_step(done, {})
        self._progress("Time steps", done, self._last_step)
        saved_at, saved = time.monotonic(), done
        for step in range(done + 1, self._last_step + 1):
            reports = {method: run.advance() for method, run in self._runs.items()}
            if self._errors is not None:
                self._errors.add(self._runs["cem"], self._runs["fine"])
            self._write_step(step, reports)
            overdue = time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS
            is_due = step - saved >= _SHARE_AT_RISK * step or step == self._last_step
            if (is_due and results.series.includes(step)) or self._comm.bcast(overdue):
                self._write_checkpoint(step)
                saved_at, saved = time.monotonic(), step
            self._progress("Time steps", step, self._last_step)

    def finish(self) -> Summary:
        parts = {name: part.summary() for name, part in self._parts.items()}
        cem, pressures = self._runs.get("cem"), self._pressures()
        indicators = cem.indicators() if isinstance(cem, MultiscaleRun) else None
        if (piece := self._piece) and self._comm.bcast(indicators is not None):
            whole: Any = indicators
            own = asked_of_root(self._comm, piece.box, lambda box: whole[box].copy())
            self._write(lambda: self._results.add_indicators(own, piece), everywhere=True)
        self._write(lambda: self._results.add_closing_fields(pressures, indicators))
        for method, outcome in self._results.outcomes().items() if self._comm.rank == 0 else ():
            parts[method] = {"result": result_of(outcome), **parts[method]}
        peaks = peak_memories(self._comm)
        summary = {
            "ranks": self._comm.size,
            "peak_memory_mb": round(sum(peaks) / 1e6, 1),
            "largest_rank_memory_mb": round(max(peaks) / 1e6, 1),
            **parts,
        }
        self._write(lambda: self._results.add_summary(summary))
        return summary

    def _restore(self, done: int) -> None:
        comm, resumed = self._comm, self._results.resumed
        shards = range(comm.rank, comm.bcast(resumed and resumed.shards), comm.size)
        with fail_together(comm):
            states = self._results.resumed_states(done, shards)
        for name, part in self._parts.items():
            part.restore(states.get(name))

    def _pressures(self) -> dict[str, FlowField]:
        gathered = {method: run.pressure_field() for method, run in self._runs.items()}
        return {method: values for method, values in gathered.items() if values is not None}

    def _write_step(self, step: int, reports: Mapping[str, StepReport]) -> None:
        if (piece := self._piece) and self._results.series.includes(step):
            own = {method: run.pressure_piece() for method, run in self._runs.items()}
            self._write(lambda: self._results.series.write(step, own, piece), everywhere=True)
        pressures = self._pressures() if self._results.needs_pressures(step) else {}
        in_cells: dict[str, Any] = {}
        if self._results.needs_cell_pressures(step):
            in_cells = {method: run.pressure() for method, run in self._runs.items()}
        self._write(lambda: self._results.add_step(step, reports, pressures, in_cells))

    def _write_checkpoint(self, step: int) -> None:
        piece, shards = self._piece, self._comm.size if self._piece else 0
        states = {name: part.state(spread=bool(piece)) or {} for name, part in self._parts.items()}
        if piece:
            self._write(lambda: self._results.add_shard(piece, step, states), everywhere=True)
        self._write(lambda: self._results.add_checkpoint(step, states, shards))

    def _write(self, work: Callable[[], None], *, everywhere: bool = False) -> None:
        _write(self._comm, self._out, work, everywhere=everywhere)


def _write(
    comm: MPI.Comm, out: Path, work: Callable[[], None], *, everywhere: bool = False
) -> None:
    try:
        with fail_together(comm):
            if everywhere or comm.rank == 0:
                work()
    except OSError as error:
        raise SolverError(
            f"cannot write to {out}: {error}. Once that is mended, --resume continues the run."
        ) from None


def require_memory(comm: MPI.Comm, case: Case, method: str) -> None:
    def expected(method: str) -> int:
        return on_root(
            comm, lambda: expected_memory(case.model, case.multiscale, method, ranks=comm.size)
        )

    needed, present = expected(method), total_memory(comm)
    if needed <= present:
        return
    advice = "fewer grid.cells"
    if expected("fine") <= present:
        advice = "fewer multiscale.layers, .modes or .coarse_cells, or --method fine"
    raise InputError(
        f"--method {method} needs about {_gigabytes(needed)} of memory for this case, and there "
        f"are {_gigabytes(present)}. Use more machines, or {advice}."
    )


def _name_unwritten(comm: MPI.Comm, case: Case) -> None:
    written = written_keywords(case.deck.phase, case.vectors) if case.deck else set()
    if missing := [keyword for keyword in case.vectors.requests if keyword not in written]:
        warn(comm, f"SUMMARY asks for vectors that are not written: {', '.join(missing)}")


def _opening_lines(case: Case, options: RunOptions, done: int) -> list[str]:
    cells, steps = " x ".join(map(str, case.model.grid.cells)), len(case.model.step_sizes)
    lines = [f"{case.path}: {cells} cells, {steps} steps, {case.formulation} formulation"]
    if case.model.scheme != "elements":
        lines[0] += f", {case.model.scheme} scheme"
    if options.method != "fine":
        lines.append(f"Blocks: {_blocks(case)}")
    if options.resume:
        lines.append(f"Resuming after step {done}" if done else "Nothing to resume: starting anew")
    return lines


def _blocks(case: Case) -> str:
    settings = resolved_settings(case.model, case.multiscale)
    blocks = " x ".join(map(str, settings.coarse_cells or ()))
    return f"{blocks}, with modes = {settings.modes} and layers = {settings.layers}"


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:,.1f} GB"
