"""A step of a linear model. In a multiscale space it touches no fine-grid vector."""

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.forms import MeshMatrices
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import norm, summed
from cem_dolfinx.solve.spaces.trial import jacobi_weights
from cem_dolfinx.solve.steps.stepper import Discrete, Solved, Stepper

_RTOL = 1e-6  # of the step's change, and of the solution's energy
_MOST_REFINEMENTS = 8


class LinearStepper(Stepper):
    """x may have a column for each of several copies of the problem."""

    _stored: Floats  # the mass times the accepted field
    _old_field: Floats | None
    _holds_past: bool  # whether `_stored` is the mass times `_old_x`
    _content: Floats  # the sum of the mass times the accepted field

    def __init__(self, discrete: Discrete, x: Floats, matrices: MeshMatrices | None) -> None:
        super().__init__(discrete, x)
        assert self.equation.linear is not None
        self._model, self._matrices = self.equation.linear, matrices
        self._field: Floats | None = None  # of the last solve, once it is needed
        self._old_x, self._x_is_past = x, True
        self._earlier: Floats | None = None  # the accepted field before the last, for a stage
        self._flow_at = np.empty(0), np.empty(0)  # the last x, and the stiffness times it

    def solve(self, duration: float | None, carry: float = 0.0) -> Solved:
        assert duration is not None
        if carry and self._earlier is not None:  # the mass is linear, so the field can carry it
            (last,), earlier = self.past()[0], self._earlier
            self.continue_from([last + carry * (last - earlier)], [], held=False)
        self.mass_factor, self.duration = self._model.capacity / duration, duration
        trial, x = self.trial, self.discrete.boundary.imposed(self.x)
        is_unmoved = self._holds_past and np.array_equal(x, self._old_x)
        is_unmoved = not trial.anywhere(not is_unmoved)
        residual = self._residual(x, self._stored if is_unmoved else trial.mass(x))
        unresolved = 0.0
        if trial.is_direct:
            x = self._levelled(x - self.step_operator().solve(residual, 0.0))
            self._new_stored = trial.mass(x)
            has_shapes = self.loading.shapes.shape[1]
            residual = self._residual(x, self._new_stored) if has_shapes else residual
        else:
            x, residual, unresolved = self._refined(x, residual)
        self.x, self._field = x, None
        self.readings = trial.inner(self.discrete.columns(), x)
        if trial.anywhere(not np.isfinite(x.sum())):
            raise SolverError("the linear solve gave values that are not finite")
        reactions = self.discrete.boundary.reactions(residual)
        return Solved(1, self.loading.outputs(self.readings, reactions), unresolved)

    def accept(self) -> None:
        self._earlier = self.past()[0][0] if self.equation.is_staged else None
        self._x_is_past = True
        self._stored, self._old_x, self._old_field = self._new_stored, self.x, self._field
        self._content, self._holds_past = self._new_content, True

    def past(self) -> tuple[list[Floats], list[float]]:
        if self._old_field is None:
            self._old_field = self.trial.expand(self._old_x)
        return [self._old_field], [self.duration or 0.0]

    def continue_from(self, fields: list[Floats], durations: list[float], *, held: bool) -> None:
        self._old_field, self._field, self._earlier, self._x_is_past = fields[0], None, None, held
        load = self._restrict_old_field()
        self._content = self._new_content = summed(self.equation.comm, load.sum())

    def repeat(self, copies: int) -> None:
        """Go on as so many copies."""
        self.x, self._stored = (np.repeat(a[:, None], copies, 1) for a in (self.x, self._stored))

    def unknown(self) -> Floats:
        if self._field is None:
            self._field = self.trial.expand(self.x)
        return self._field

    def start_coordinates(self) -> Floats:
        return self._old_x if self._x_is_past else self.trial.closest(self.past()[0][0], self.x)

    def start_readings(self) -> Floats:
        if self.in_fields:
            return super().start_readings()
        return self.trial.inner(self.discrete.columns(), self.start_coordinates())

    def fine_residual(self) -> Floats:
        assert self._matrices is not None
        field, (old,) = self.unknown(), self.past()[0]
        loads = self.loading.columns @ self.loading.amplitudes(self.readings)
        return np.asarray(self._matrices.step(field, self.mass_factor, field - old) - loads)

    def space_changed(self, x: Floats) -> None:
        assert self._old_field is not None, "only an estimate changes the space, and it needs this"
        super().space_changed(x)
        self._restrict_old_field()

    def _restrict_old_field(self) -> Floats:
        assert self._old_field is not None
        self._holds_past, self._stored = False, np.zeros(len(self.x))
        if not self.equation.comm.allreduce(int(self._old_field.any())):
            return np.zeros(0)
        load = self.trial.mass_load(self._old_field)
        self._stored = self.trial.restrict(load)
        return load

    def _residual(self, x: Floats, stored: Floats) -> Floats:
        if self.trial.anywhere(not np.array_equal(x, self._flow_at[0])):
            self._flow_at = x, self.trial.stiffness(x)
        gain = self.mass_factor * (stored - self._stored)
        return np.asarray(self._flow_at[1] + gain - self.linear_loads(x))

    def _refined(self, x: Floats, residual: Floats) -> tuple[Floats, Floats, float]:
        """Iterative refinement, until the true residual and the energy of the error are small."""
        trial, operator = self.trial, self.step_operator()
        weights = jacobi_weights(operator, trial.unknowns)

        def size(load: Floats) -> float:
            return norm(self.equation.comm, weights * load)

        goal, rtol, last = 10 * _RTOL * size(residual), _RTOL, np.inf
        for _ in range(_MOST_REFINEMENTS):
            update = operator.solve(residual, rtol)
            x = self._levelled(x - update)
            self._new_stored = trial.mass(x)
            # The error is rtol of the update in the operator's norm, which bounds the energy's.
            work = abs(trial.inner(update, residual))
            residual = self._residual(x, self._new_stored)
            terms = np.divide(x, weights**2, where=weights > 0, out=np.zeros(len(x)))
            energy = trial.energy(x) or np.inf
            is_small = size(residual) <= goal + 1e-13 * size(terms)
            # Where the matrix's own rounding could matter, only a further update can tell.
            is_sound = trial.inner(x, terms) <= 1e9 * energy
            if is_small and is_sound and rtol * np.sqrt(work / energy) <= 3 * _RTOL:
                return x, residual, 0.0
            moved = float(np.sqrt(trial.energy(update) / energy))
            if is_small and moved <= 3 * _RTOL:
                return x, residual, 0.0
            if moved > 0.7 * last:  # rounding allows no better
                break
            rtol, last = 1e-3, moved
        if not size(residual) <= 1e3 * goal + 1e-10 * size(terms):
            raise SolverError("the fine linear solve does not reduce the true residual")
        return x, residual, moved

    def _levelled(self, x: Floats) -> Floats:
        """In a closed domain with next to no storage, the mass balance sets the mean."""
        constant = self.trial.constant() if self._model.closed else None
        if constant is None:
            return x
        storage = self.trial.mass(constant)
        if not self.regime.all():
            self._new_content = self.trial.inner(storage, x)
            return x
        columns = self.discrete.columns()
        no_readings = np.zeros((columns.shape[1], *x.shape[1:]))
        net = self.trial.inner(columns, constant) @ self.loading.amplitudes(no_readings)
        self._new_content = self._content + net / self.mass_factor
        missing = self._new_content - self.trial.inner(storage, x)
        return x + np.multiply.outer(constant, missing / self.trial.inner(storage, constant))
