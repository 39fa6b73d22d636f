"""The error of any form: the distance to a rough fine solution, which is carried through time."""

import copy
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from dolfinx import fem

from cem_dolfinx.accuracy.aggregates import Aggregates
from cem_dolfinx.accuracy.defect import DefectSolver
from cem_dolfinx.accuracy.estimate import (
    POOR,
    Assessment,
    Errors,
    Estimate,
    SolvedStep,
    State,
    relative,
)
from cem_dolfinx.accuracy.inheritance import Inheritance
from cem_dolfinx.accuracy.pace import Pace
from cem_dolfinx.accuracy.parts import Parts
from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.forms import BlockForms, MeshMatrices
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.messages import from_root
from cem_dolfinx.parallel import norm, summed, warn

_MARGIN = 1.25  # the estimate over the computed error, for what the iterations leave
_NOISE = 1e-10  # of the solution: a constant one has no energy to measure an error against
_DEFECT_CORRECTIONS = 4
_UNCONFIRMED = 3  # solves that may follow one which the form's residual has confirmed
_REDUCTION = 0.1
_ROUGH = 0.2  # of an error: how far its rough solve may be off
_LOSING = 25  # cycles for each pass that is allowed: a fine solve takes about as many
_WAVE_REDUCTION = 1e-3  # with two earlier states, a looser solve would damp the carried error


class DefectEstimate(Estimate):
    """A step's error is its own, which a corrector can remove, and what it inherits."""

    most_kept = 16

    def __init__(
        self,
        forms: BlockForms,
        aggregates: Aggregates,
        functions: Sequence[fem.Function],
        *,
        tolerance: float | None,
        corrector_tolerance: float | None,
        sampled: Mapping[int, float] | None = None,
        staged: bool = False,
        thrifty: bool = False,
    ) -> None:
        """`functions` may hold earlier solutions. `sampled` weighs the only steps to look at.

        A `thrifty` one looks less often while the controls stay and the error leaves room.
        """
        self._layout = layout = forms.layout
        self._matrices, self._aggregates = MeshMatrices(forms), aggregates
        self._inheritance = Inheritance(
            layout.comm, () if sampled else functions, layout.owned_size
        )
        self._sampled, self._strict = sampled, tolerance is not None
        self._target = tolerance / (1.1 * _MARGIN) if tolerance else corrector_tolerance
        self.most_passes = 40 if self._strict else 8
        self._past_states = 1 + staged  # that a scheme for a first derivative holds
        self._is_corrected = self._was_corrected = False  # this step, and the last
        self._pace = Pace() if thrifty and tolerance is None and not sampled else None
        self._is_passed_over = self._has_warned = False
        self._cycles = 0  # in this solve
        self._parts = Parts(forms)
        self._weights: Floats | float = 1.0
        self._solver: DefectSolver | None = None
        self._credit = 0  # solves that need no confirmation
        self._length = 1.0  # the factor that the last confirmation gave its update
        self._on_blocks, self._energy = np.zeros(len(layout.blocks)), 0.0
        self._held: dict[fem.Function, Floats] = {}
        self._error = np.zeros(layout.owned_size)  # of the last assessed solution
        self._fine_solution: Floats | None = None  # of the step, once it has been assessed
        self._size, self._trusted, self._all_trusted = 0.0, True, True
        self.last = 0.0  # the estimate of the last assessed solution

    @property
    def follows_a_solution(self) -> bool:
        """Whether the last solve took an earlier solution as data."""
        return bool(self._held)

    def assess(self, step: SolvedStep, number: int) -> Assessment | None:
        if self._sampled is not None and number not in self._sampled:
            return None
        if self._fine_solution is None:  # the first look at this solve
            self._cycles = 0
            self._is_passed_over = self._pace is not None and not self._pace.is_due(step.controls)
        if self._is_passed_over:
            return None
        field, energy = step.unknown(), self._error_energy
        self._weights = self._parts.weights(field)
        self._held = self._inheritance.errors()
        guess, unseen = self._guess(field), 0.0
        if guess is not None and self._fine_solution is not None and self._is_close_enough():
            self._error, unseen = guess, _ROUGH * self.last
        else:
            self._error, self._trusted = self._error_of(step, self._held, guess)
        self._is_corrected, self._fine_solution = (
            self._fine_solution is not None,
            field + self._error,
        )
        square, self._size = energy(self._error), self._matrices.energy(self._fine_solution)
        self.last = max(_MARGIN * relative(square, self._size), unseen) if self._trusted else np.inf
        if self._target is None:
            return None
        own, goal = self._error, self._target**2 * self._size
        if self._held:
            # Later steps inherit this error too, so a tolerance must leave them room.
            goal *= 0.25 if self._strict else 1.0
            if square > goal:
                own = self._error_of(step, {}, None)[0]
                room = 1 - relative(energy(self._error - own), goal)
                square = energy(own)
                goal *= max(room, 0.02 if self._strict else 0.3) ** 2

        def corrector() -> list[BlockFunctions]:
            values = self._layout.to_blocks(self._parts.apart(own)) / np.sqrt(square)
            return [BlockFunctions.from_fields(self._layout, values)]

        return Assessment(square, goal, self.last, corrector, self._trusted * np.sqrt(square))

    def accept(self, step: SolvedStep, number: int) -> None:
        if self._is_passed_over:
            self._inheritance.record(step.unknown(), self._error, self._held)
            return
        if self._sampled is None or number in self._sampled:
            weight = 1.0 if self._sampled is None else self._sampled[number]
            if self._pace is not None:
                goal = _MARGIN * (self._target or POOR)
                weight = self._pace.looked(np.inf if self._is_corrected else self.last / goal)
            weighted = (self._weights * self._error)[:, None]
            self._on_blocks += weight * self._matrices.block_energies(weighted)
            self._energy += weight * self._size
            self._all_trusted &= self._trusted
            self._inheritance.record(step.unknown(), self._error, self._held)
        self._fine_solution = None
        self._was_corrected = self._is_corrected
        self._parts.accept()

    def errors(self) -> Errors:
        squares = _MARGIN**2 * self._on_blocks / (self._energy or np.inf)
        total = np.sqrt(summed(self._layout.comm, squares.sum())) if self._all_trusted else np.inf
        return Errors(float(total), self._layout.on_all_blocks(squares))

    def mark(self) -> Callable[[], None]:
        inheritance, on_blocks = copy.copy(self._inheritance), self._on_blocks.copy()
        sums = self._energy, self._all_trusted, self._error

        def back() -> None:
            self._inheritance, self._on_blocks = copy.copy(inheritance), on_blocks.copy()
            self._energy, self._all_trusted, self._error = sums

        return back

    def state(self) -> tuple[State, State]:
        solutions = self._inheritance.solutions
        pairs = np.reshape(solutions, (len(solutions), 2, self._layout.owned_size))
        fields = {"solutions": pairs[:, 0].T, "errors": pairs[:, 1].T}
        on_blocks = self._layout.on_all_blocks(self._on_blocks)
        return fields, {"block_errors": on_blocks, "sums": [self._energy, self._all_trusted]}

    def restore(self, fields: State, shared: State) -> None:
        if "block_errors" in shared:
            self._on_blocks = from_root(
                self._layout.comm, shared["block_errors"], self._layout.blocks
            )
            self._energy, self._all_trusted = float(shared["sums"][0]), bool(shared["sums"][1])
            pairs = zip(fields["solutions"].T.copy(), fields["errors"].T.copy(), strict=True)
            self._inheritance.solutions = list(pairs)

    def continue_from(self, other: "DefectEstimate") -> None:
        """Take over the errors so far, from an estimate in a space that has been rebuilt."""
        self._inheritance, self._on_blocks = other._inheritance, other._on_blocks
        self._energy, self._all_trusted = other._energy, other._all_trusted

    def improved(self, field: Floats) -> tuple[Floats, float]:
        return (field + self._error, 2 * _ROUGH) if self._trusted else (field, 1.0)

    def discard(self) -> None:
        self._fine_solution = None

    def _is_close_enough(self) -> bool:
        """Whether the fine solution that gave the last corrector can also judge its result.

        Where every step needs one, as at a front, what that misses would pile up unseen.
        """
        return not (self._strict or self._was_corrected) and _ROUGH * self.last <= 0.5 * (
            self._target or 0.0
        )

    def _error_energy(self, error: Floats) -> float:
        return self._matrices.energy(self._weights * error)

    def _guess(self, field: Floats) -> Floats | None:
        if not self._held:
            return None
        if self._fine_solution is not None:
            return (self._fine_solution - field) * ~self._layout.fixed_on_mesh
        return self._inheritance.solutions[0][1]

    def _error_of(
        self, step: SolvedStep, held: Mapping[fem.Function, Floats], guess: Floats | None
    ) -> tuple[Floats, bool]:
        """The fine solution for corrected data, less the step's; and whether that is credible.

        It is if the form's own residual confirms it, whatever Jacobian was used. In a run of small
        errors, every fourth step is confirmed.
        """
        field, comm = step.unknown(), self._layout.comm
        error = np.zeros(len(field)) if guess is None else guess
        reduction = _WAVE_REDUCTION if len(held) > self._past_states else _REDUCTION
        residual, noise = step.residual_at(field + error, held), _NOISE * norm(comm, field)
        best = field  # the second attempt takes a new Jacobian at the best solution so far
        for attempt in range(_DEFECT_CORRECTIONS):
            solver = self._solver_for(step, best if attempt == 1 else None)
            cycles = solver.cycles
            update, converged = solver.solve(-residual, error, self._error_energy, reduction)
            self._count_cycles(solver.cycles - cycles)
            if norm(comm, error + update) <= noise:
                return np.zeros(len(field)), True
            if norm(comm, update) <= noise:
                return error, True
            if converged and self._credit and self._held and not self._was_corrected:
                self._credit -= 1
                if self._error_energy(error + update) <= POOR**2 * self._size:
                    return error + self._length * update, True
            left = step.residual_at(field + error + update, held)
            # A Jacobian that is kept may be off by a factor, which the two residuals show.
            length = solver.best_length(residual, left)
            update, left = length * update, residual + length * (left - residual)
            before, after = solver.size(residual), solver.size(left)
            self._credit = _UNCONFIRMED * (converged and after <= 3 * reduction * before)
            self._length = length
            if after < before:
                error, residual = error + update, left
            best = field + error if np.isfinite(before) else field
            is_near = attempt or 0.5 < length < 2  # or else Newton's method needs a new one too
            allowed = 5 * reduction if self._held or attempt > 1 else 2.5 * reduction
            if converged and is_near and after <= max(allowed, 0.02) * before:
                return error, True
            if attempt and not (converged and after < before):
                break
        # Untrusted, the last update may still be of use as a corrector.
        usable = not norm(comm, error) and norm(comm, update) < np.inf
        return (update if usable else error), False

    def _count_cycles(self, more: int) -> None:
        """The user hears of it during the solve, and not after a long run."""
        self._cycles += more
        if self._cycles > _LOSING * self.most_passes and not self._has_warned:
            self._has_warned = True
            warn(
                self._layout.comm,
                f"the multiscale space does not suit this problem: one solve has taken "
                f"{self._cycles} cycles over the fine grid, where a few are usual. FineGrid, or "
                "the fine solver, will be faster.",
            )

    def _solver_for(self, step: SolvedStep, at: Floats | None) -> DefectSolver:
        linearisation = step.linearisation(at)
        if self._solver is None or self._solver.linearisation is not linearisation:
            self._solver = None  # free its factors first
            self._solver, self._credit = (
                DefectSolver(self._layout, linearisation, self._aggregates),
                0,
            )
        self._solver.emphasise(self._weights)
        return self._solver
