"""The check of a reduced run: its residual on the whole mesh, at a few of its states.

A sample cannot see what happens outside it, such as a threshold that no training run has passed.
The residual does. Its part within the modes is the sample's fault. The rest is the modes' fault,
and a few conjugate-gradient steps with the space's energy turn it into an error.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.accuracy.estimate import relative
from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import SolverError
from cem_dolfinx.kernels.integrals import assign
from cem_dolfinx.parallel import summed
from cem_dolfinx.rom.equation import DenseJacobian
from cem_dolfinx.rom.snapshots import Snapshots
from cem_dolfinx.rom.sweep import Sweep
from cem_dolfinx.rom.training import PodBasis

_ENTITIES_PER_STEP = 15_000  # a residual on so many cells and facets costs about a reduced step
_FEWEST_STATES = 2
_ITERATIONS = 2, 6  # on a mesh so large that few states are checked, and on one where all are


@dataclass(frozen=True)
class State:
    """All that the residual of a reduced step depends on, but for the form's Functions."""

    step: int  # counted from 0
    coordinates: Floats  # in rows: of u, and then of the previous states
    constants: Floats
    amplitudes: Floats
    jacobian: DenseJacobian


@dataclass(frozen=True)
class Findings:
    """Relative energy errors, and what the whole mesh gives for the functionals."""

    of_sample: float
    of_modes: float
    steps: list[int]
    outputs: Floats  # [checked step, functional], with the sample's error taken out


class MeshCheck:
    """Everything here is collective, but for `chosen`."""

    def __init__(self, sweep: Sweep, snapshots: Snapshots) -> None:
        self._sweep, self._snapshots, self._comm = sweep, snapshots, snapshots.comm
        entities = summed(self._comm, sum(map(len, sweep.form.integrals)))
        self._count = max(int(sweep.steps * _ENTITIES_PER_STEP / entities), _FEWEST_STATES)
        self._iterations = _ITERATIONS[bool(entities <= _ENTITIES_PER_STEP)]
        self._inverse = np.divide(
            snapshots.free,
            snapshots.diagonal,
            where=snapshots.diagonal > 0,
            out=0 * snapshots.diagonal,
        )
        self._on_aggregates: Callable[[Floats], Floats] = np.zeros_like
        none = sp.csc_array((len(self._inverse), 0))
        with suppress(SolverError):  # singular, on every rank alike: Jacobi's step must do
            matrix = snapshots.step_matrix()
            self._on_aggregates = sweep.setup.pieces.solver(matrix, none, none, definite=False)

    def chosen(self, states: Sequence[State], initial: Floats) -> list[State]:
        """Each lies farthest from the initial state and those before it: a threshold is passed
        at the extremes of a run first."""
        if len(states) <= self._count:
            return list(states)
        points, numbers = np.array([state.coordinates[0] for state in states]), set()
        distances = np.linalg.norm(points - initial, axis=1)
        for _ in range(self._count):
            numbers.add(best := int(distances.argmax()))
            distances = np.minimum(distances, np.linalg.norm(points - points[best], axis=1))
        return [states[number] for number in sorted(numbers)]

    def findings(self, modes: PodBasis, states: Sequence[State], size: float) -> Findings:
        """`size` is the run's mean squared energy norm. The form's Functions must be the run's."""
        sweep, columns = self._sweep, self._sweep.equation.loading.columns
        squares, outputs = np.zeros(2), []
        for state in states:
            fields = modes.fields(state.coordinates)
            sweep.set_constants(state.constants)
            for function, field in zip(sweep.states, fields, strict=True):
                assign(function, field)
            residual = sweep.form.assemble_vector() - columns @ state.amplitudes
            residual = np.where(self._snapshots.free, residual, 0.0)
            tested = modes.tested(residual[None])[0]
            if not np.isfinite(tested).all():
                return Findings(0.0, np.inf, [], np.empty((0, len(sweep.outputs))))
            correction = state.jacobian.solve(tested, 0.0)
            # The modes have unit energy, so this is the factor between the form and that energy.
            scale = np.median(np.abs(state.jacobian.diagonal()[: modes.count]))
            rest = self._snapshots.energy(self._rough_solution(residual / scale)[None])
            squares += modes.mean_energy(correction[None]), rest
            if sweep.outputs:
                outputs.append(sweep.outputs_at(fields[0] - modes.fields(correction)))
        of_sample, of_modes = (relative(square / len(states), size) for square in squares)
        steps = [state.step for state in states]
        return Findings(
            of_sample, of_modes, steps, np.reshape(outputs, (len(steps), len(sweep.outputs)))
        )

    def _rough_solution(self, load: Floats) -> Floats:
        """Of (A + M / time_scale) e = load, with Jacobi's step and one level for each aggregate."""
        free, error, direction, last = self._snapshots.free, 0 * load, 0 * load, np.inf
        for _ in range(self._iterations):
            step = self._inverse * load + free * self._on_aggregates(load)
            square = float(summed(self._comm, step @ load))
            direction = step + square / last * direction
            image = free * self._snapshots.product(direction)
            curvature = float(summed(self._comm, direction @ image))
            if not (square > 0 and curvature > 0):
                break
            length, last = square / curvature, square
            error, load = error + length * direction, load - length * image
        return error
