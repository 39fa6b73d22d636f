"""The check of a reduced run: its residual on the whole mesh, at a few of its states.

A sample cannot see what happens outside it, such as a threshold that no training run has passed.
The residual does. Its part within the modes is the sample's fault. The rest is the modes' fault,
and a rough solve with the space's energy turns it into an error. Solved a little better, that
error is also the snapshot that the modes lack, at a small part of the cost of a run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from cem_dolfinx.accuracy.estimate import relative
from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.assembled import MeshOperator
from cem_dolfinx.kernels.integrals import assign
from cem_dolfinx.parallel import fail_together, summed
from cem_dolfinx.rom.energy_solver import EnergySolver
from cem_dolfinx.rom.equation import DenseJacobian
from cem_dolfinx.rom.snapshots import Snapshots
from cem_dolfinx.rom.sweep import Sweep
from cem_dolfinx.rom.training import PodBasis
from cem_dolfinx.solve.spaces.fine import assembled_matrix

_ENTITIES_PER_STEP = 15_000  # a residual on so many cells and facets costs about a reduced step
_STATES = 2, 16  # the fewest and the most that are checked
_CORRECTED_SHARE = 0.2  # of a run's steps: the others' errors are much like theirs
_ITERATIONS = 2, 6  # of a check on a large mesh; and on a small one, or for a snapshot


@dataclass(frozen=True)
class State:
    """All that the residual of a reduced step depends on, but for the form's Functions."""

    step: int  # counted from 0
    coordinates: Floats  # in rows: of u, and then of the previous states
    constants: Floats
    carry: float
    amplitudes: Floats
    jacobian: DenseJacobian


type OnWholeMesh = Callable[[State, bool], Floats]
"""Gives a state's residual in the modes; or, if told to, the form's derivative there."""


@dataclass(frozen=True)
class Findings:
    """Relative energy errors, and what the whole mesh gives for the functionals."""

    of_sample: float
    of_modes: float
    steps: list[int]
    outputs: Floats  # [checked step, functional], with those errors taken out
    corrected: Floats | None = (
        None  # the states' fields with them taken out, if they were asked for
    )


class MeshCheck:
    """Everything here is collective, but for `chosen`."""

    def __init__(self, sweep: Sweep, snapshots: Snapshots) -> None:
        self._sweep, self._snapshots, self._comm = sweep, snapshots, snapshots.comm
        entities = summed(self._comm, sum(map(len, sweep.form.integrals)))
        self._count = int(np.clip(sweep.steps * _ENTITIES_PER_STEP / entities, *_STATES))
        self._is_small = bool(entities <= _ENTITIES_PER_STEP)
        self._solver = EnergySolver(sweep, snapshots)

    def chosen(self, states: Sequence[State], initial: Floats, *, to_correct: bool) -> list[State]:
        """Each lies farthest from the initial state and those before it: a threshold is passed
        at the extremes of a run first."""
        count = self._count
        if to_correct:
            count = int(np.clip(_CORRECTED_SHARE * len(states), *_STATES))
        if len(states) <= count:
            return list(states)
        points, numbers = np.array([state.coordinates[0] for state in states]), set()
        distances = np.linalg.norm(points - initial, axis=1)
        for _ in range(count):
            numbers.add(best := int(distances.argmax()))
            distances = np.minimum(distances, np.linalg.norm(points - points[best], axis=1))
        return [states[number] for number in sorted(numbers)]

    def findings(
        self, modes: PodBasis, states: Sequence[State], size: float, *, to_correct: bool
    ) -> Findings:
        """`size` is the run's mean squared energy norm. The form's Functions must be the run's."""
        sweep, snapshots, count = self._sweep, self._snapshots, len(states)
        fields = modes.fields(np.vstack([state.coordinates for state in states]))
        fields = fields.reshape(count, len(sweep.states), -1)
        residuals = np.array(list(map(self._residual, states, fields)))
        tested = modes.tested(residuals)
        if not np.isfinite(tested).all():
            return Findings(0.0, np.inf, [], np.empty((0, len(sweep.outputs))))
        within = np.array([s.jacobian.solve(t, 0.0) for s, t in zip(states, tested, strict=True)])
        scales = [state.jacobian.stiffness for state in states]
        iterations = _ITERATIONS[self._is_small or to_correct]
        pairs = zip(residuals, scales, strict=True)
        solved = [self._solver.solve(r / s, iterations, with_basis=to_correct) for r, s in pairs]
        errors, images = np.array([e for e, _ in solved]), np.array([i for _, i in solved])
        of_sample = relative(modes.mean_energy(within), size)
        of_modes = relative(snapshots.energy(errors) / count, size)
        steps, outputs, corrected = [state.step for state in states], [], None
        if sweep.outputs or to_correct:
            along = modes.tested(images)  # what a rough solve leaves within the modes is not true
            along[:, modes.count :] = 0.0
            corrected = fields[:, 0] - errors + modes.fields(along - within)
            for state, field, own in zip(states, corrected, fields, strict=True):
                self._set(state, own)
                outputs.append(sweep.outputs_at(field))
        values = np.reshape(outputs, (count, len(sweep.outputs)))
        return Findings(of_sample, of_modes, steps, values, corrected if to_correct else None)

    def on_root[T](self, modes: PodBasis, work: Callable[[OnWholeMesh], T]) -> T:
        """Do some work on rank 0, which may ask all ranks for whole residuals in the modes."""

        def tested(state: State, derivative: bool) -> Floats:
            fields = modes.fields(state.coordinates)
            if not derivative:
                return np.asarray(modes.tested(self._residual(state, fields)[None])[0])
            self._set(state, fields)
            operator = MeshOperator(assembled_matrix(self._sweep.equation.derivative.form))
            matrix = modes.projected(operator.dot)
            operator.destroy()
            return matrix

        def asked(state: State, derivative: bool) -> Floats:
            return tested(*self._comm.bcast((replace(state, jacobian=cast(Any, None)), derivative)))

        result, failure = None, None
        if self._comm.rank == 0:
            try:
                result = work(asked)
            except Exception as error:
                failure = error
            self._comm.bcast(None)
        while self._comm.rank and (request := self._comm.bcast(None)) is not None:
            tested(*request)
        with fail_together(self._comm):
            if failure is not None:
                raise failure
        return cast(T, self._comm.bcast(result))

    def _set(self, state: State, fields: Floats) -> None:
        self._sweep.set_constants(state.constants, state.carry)
        for function, field in zip(self._sweep.states, fields, strict=True):
            assign(function, field)

    def _residual(self, state: State, fields: Floats) -> Floats:
        self._set(state, fields)
        loads = self._sweep.equation.loading.columns @ state.amplitudes
        return np.where(self._snapshots.free, self._sweep.form.assemble_vector() - loads, 0.0)
