"""Progress and messages: bars on a terminal, plain lines in a log."""

import os
import stat
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TextIO

from rich import progress as bars
from rich.console import Console, RenderableType
from rich.text import Text

from cem_dolfinx.progress import Progress, silent

_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")
_SECONDS_BETWEEN_LINES = 10.0


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """The reader has left, as `head` does. That is no reason to give up a run."""
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Terminal:
    """Standard output. Only the rank that `speaks` prints anything."""

    def __init__(self, *, speaks: bool) -> None:
        self._speaks = speaks
        self._console = _Console(force_terminal=_watched(sys.stdout), markup=False, highlight=False)

    def say(self, *items: RenderableType) -> None:
        for item in items if self._speaks else ():
            self._console.print(item, soft_wrap=isinstance(item, str | Text), emoji=False)

    def list(self, rows: Collection[tuple[str, str]]) -> None:
        """Labels and texts in two columns, a line for each row."""
        width = 2 + max(len(label) for label, _ in rows)
        self.say(*(Text.assemble((label.ljust(width), "bold"), text) for label, text in rows))

    @contextmanager
    def progress(self) -> Iterator[Progress]:
        if not self._speaks:
            yield silent
        elif self._console.is_terminal and not self._console.is_dumb_terminal:
            with _bars(self._console) as report:
                yield report
        else:
            yield _ProgressLines(self)


def _watched(stream: TextIO) -> bool:
    """Whether standard output, or standard error, ends on a terminal.

    Under MPICH's launcher it is always a pipe, and under Open MPI's always a pseudo-terminal, so
    the launcher's own output decides.
    """
    with suppress(OSError, ValueError):
        if stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
            return False
        ancestor = os.getppid()
        for _ in range(2):  # the launcher, or its helper and then the launcher
            process = Path("/proc", str(ancestor))
            head, _, tail = (process / "stat").read_text().rpartition(")")
            if head.partition("(")[2].startswith(_LAUNCHERS):
                target = (process / "fd" / str(stream.fileno())).readlink()
                return str(target).startswith(("/dev/pts", "/dev/tty"))
            ancestor = int(tail.split()[1])
    return stream.isatty()


@contextmanager
def _bars(console: Console) -> Iterator[Progress]:
    display = bars.Progress(
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        refresh_per_second=2,
        speed_estimate_period=600,
        # On the same screen a warning goes above the bars. To a file it must go as it is.
        redirect_stderr=_watched(sys.stderr),
    )
    tasks: dict[str, bars.TaskID] = {}

    def report(stage: str, done: int, total: int) -> None:
        if stage not in tasks:
            tasks[stage] = display.add_task(_capitalised(stage), total=total, completed=done)
        display.update(tasks[stage], completed=done, total=total)

    with display:
        yield report


@dataclass
class _Stage:
    started: float
    done_at_start: int
    last_line: float


class _ProgressLines:
    """A line as a stage starts, one every few seconds, and one as it ends."""

    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal
        self._stages: dict[str, _Stage] = {}

    def __call__(self, name: str, done: int, total: int) -> None:
        now, line = time.monotonic(), f"{_capitalised(name)}: {done}/{total}"
        stage = self._stages.get(name)
        if stage is None:
            if done < total:
                self._stages[name] = _Stage(now, done, now)
        elif done >= total:
            line += f" in {now - self._stages.pop(name).started:.1f} s"
        elif now - stage.last_line >= _SECONDS_BETWEEN_LINES and done > stage.done_at_start:
            stage.last_line = now
            left = (now - stage.started) * (total - done) / (done - stage.done_at_start)
            line += f", about {timedelta(seconds=round(left))} left"
        else:
            return
        self._terminal.say(line)


def _capitalised(stage: str) -> str:
    return stage[:1].upper() + stage[1:]
