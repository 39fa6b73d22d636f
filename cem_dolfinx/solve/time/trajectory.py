"""The accepted solves of a run, with as many of their states as fit in a fixed memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from cem_dolfinx.solve.steps.stepper import Past

_MEMORY = 48 * 2**20  # bytes of states on each rank
_FEWEST_STATES = 8


@dataclass(frozen=True)
class Solve:
    """One stage of one sub-step."""

    number: int  # of the step, from 1
    start: float  # its data are those from here,
    duration: float  # over this time
    carry: float
    weight: float  # the time that its rates stand for


type Replay = Callable[[Past, Sequence[Solve]], Iterator[Past]]
"""Takes some solves again from a state, and gives the state after each."""


class Trajectory:
    """State n is the one before solve n. When there are too many, every other one is dropped."""

    def __init__(self, start: Past, dofs_per_rank: int) -> None:
        self.solves: list[Solve] = []
        self._states, self._stride, self._dofs = {0: start}, 1, dofs_per_rank
        self._most = max(_MEMORY // (8 * max(dofs_per_rank, 1)), _FEWEST_STATES)

    def add(self, solve: Solve, state: Past) -> None:
        if len(self.solves) % self._stride:  # it was kept only as the last
            self._states.pop(len(self.solves), None)
        self.solves.append(solve)
        self._states[len(self.solves)] = state
        if len(self._states) * (1 if self._stride == 1 else len(state.fields)) > self._most:
            self._stride *= 2
            kept = {*range(0, len(self.solves), self._stride), len(self.solves)}
            self._states = {n: each for n, each in self._states.items() if n in kept}

    def cut(self, count: int) -> None:
        """Keep only the first solves."""
        del self.solves[count:]
        self._states = {n: state for n, state in self._states.items() if n <= count}

    def backwards(self, replay: Replay, count: int) -> Iterator[tuple[Solve, Past, Past]]:
        """The first `count` solves, the last first, each with the states before and after it."""
        end = count
        for first in sorted((n for n in self._states if n < count), reverse=True):
            start, solves = self._states[first], self.solves[first:end]
            if end == first + 1 and end in self._states:
                yield solves[0], start, self._states[end]
            else:
                piece = Trajectory(start, self._dofs)
                for solve, state in zip(solves, replay(start, solves), strict=True):
                    piece.add(solve, state)
                yield from piece.backwards(replay, len(solves))
            end = first
