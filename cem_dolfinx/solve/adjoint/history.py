"""A gradient through a transient run: its trajectory, backwards, with the data of each solve."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import fail_together
from cem_dolfinx.solve.adjoint.backward import Backward
from cem_dolfinx.solve.driver import Driver
from cem_dolfinx.solve.setup import Setup
from cem_dolfinx.solve.steps.stepper import Past
from cem_dolfinx.solve.time.loop import Update, take
from cem_dolfinx.solve.time.trajectory import Solve, Trajectory

type Weights = Callable[[Solve, bool], Floats | None]
"""Those of the loading's outputs in a solve, given whether it ends its step."""


def back_through(
    trajectory: Trajectory,
    steps: int,
    backward: Backward,
    forward: Driver,
    update: Update | None,
    weights: Weights = lambda *_: None,
) -> Floats:
    """Take the first `steps` backwards. Gives the derivatives by the loading's own parameters in
    each. Collective."""

    def replay(start: Past, solves: Sequence[Solve]) -> Iterator[Past]:
        with forward.branched(start) as driver:
            for solve in solves:
                take(driver, update, solve)
                yield driver.past()

    count = sum(solve.number <= steps for solve in trajectory.solves)
    found: dict[int, Floats] = {}
    for solve, before, after in trajectory.backwards(replay, count):
        if update is not None:
            update(solve.start, solve.start + solve.duration)
        is_end = solve.number not in found
        own = backward.take(
            before,
            after,
            number=solve.number,
            duration=solve.duration,
            carry=solve.carry,
            is_counted=is_end,
            on_outputs=weights(solve, is_end),
        )
        found[solve.number] = found.get(solve.number, 0.0) + own
    return np.array([found[number] for number in range(1, steps + 1)])


class RepeatableUpdate:
    """A user's `update`, which the way back calls again, in another order.

    Constants are put back as they were. To keep the Functions too would take a field for each
    step, so those must come out the same.
    """

    def __init__(self, update: Update, setup: Setup, objective: ufl.Form) -> None:
        equation = setup.equation
        own = equation.u, *equation.previous, *equation.step_sizes, equation.carry
        forms = equation.source, objective
        self._constants = arrays_of(forms, setup.bcs, own, "value")
        self._functions = arrays_of(forms, setup.bcs, (*own, *equation.laws.targets), "x")
        self._update, self._comm = update, equation.comm
        self._seen: dict[tuple[float, float], tuple[list[Floats], int]] = {}
        self.is_recording = True

    def __call__(self, start: float, end: float) -> None:
        self._update(start, end)
        found = checksum(self._functions)
        if self.is_recording:
            self._seen[start, end] = [values.copy() for values in self._constants], found
            return
        constants, expected = self._seen[start, end]
        for array, values in zip(self._constants, constants, strict=True):
            array[...] = values
        with fail_together(self._comm):
            if found != expected:
                raise InputError(
                    f"update: for the time {end:g} it gave a Function other values than before. A "
                    "gradient needs it to set Functions from the time alone."
                )


def arrays_of(
    forms: Sequence[ufl.Form],
    bcs: Sequence[fem.DirichletBC],
    but: Sequence[object] = (),
    having: str = "__class__",
) -> list[Floats]:
    """The live values of the Functions, which have an `x`, and the Constants, which a `value`."""
    held = [bc.g for bc in bcs]
    for form in forms:
        held += [*form.coefficients(), *form.constants()]
    held = [each for each in held if hasattr(each, having) and not any(each is b for b in but)]
    return [each.x.array if hasattr(each, "x") else each.value for each in held]


def checksum(arrays: Sequence[Floats]) -> int:
    return reduce(lambda total, array: zlib.crc32(array.ravel().data, total), arrays, 0)


@contextmanager
def left_as_they_are(functions: Sequence[fem.Function]) -> Iterator[None]:
    saved = [function.x.array.copy() for function in functions]
    try:
        yield
    finally:
        for function, values in zip(functions, saved, strict=True):
            function.x.array[:] = values
