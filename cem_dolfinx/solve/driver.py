"""The one driver of steady and transient problems: solve, estimate, enrich, and solve again."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cem_dolfinx.accuracy.defect_estimate import DefectEstimate
from cem_dolfinx.accuracy.enrichment import Enrichment
from cem_dolfinx.accuracy.estimate import Estimate, State, sampled_steps
from cem_dolfinx.accuracy.local_estimate import LocalEstimate, SpotCheck
from cem_dolfinx.arrays import Floats
from cem_dolfinx.clock import Clock
from cem_dolfinx.coarse.galerkin import AddedFunctions
from cem_dolfinx.errors import InputError, SolverError, require_fraction
from cem_dolfinx.solve.setup import Setup
from cem_dolfinx.solve.steps.convergence import Tolerances
from cem_dolfinx.solve.steps.linear import LinearStepper
from cem_dolfinx.solve.steps.nonlinear import NewtonStepper
from cem_dolfinx.solve.steps.response import Response
from cem_dolfinx.solve.steps.stepper import Memory, Past, Solved, Stepper

_MOST_STALLS = 4  # passes that gain little
_NEARLY_LINEAR = 0.03  # of the target: such a model is often far more exact, and converges fast


@dataclass(frozen=True, kw_only=True)
class Settings:
    tolerance: float | None
    corrector_tolerance: float | None
    estimate: bool | str  # "sampled" looks at a few steps only
    bulk: float = 0.8
    steps: int = 1
    conserving: bool = True  # whether the mass must balance far better than the space is accurate
    thrifty: bool = False  # whether the estimate may pass over some solves
    prefix: str
    snes_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("tolerance", "corrector_tolerance"):
            if (value := getattr(self, name)) is not None:
                require_fraction(name, value)
        if self.estimate not in (True, False, "sampled"):
            raise InputError(f'estimate: expected True, False or "sampled", got {self.estimate!r}')
        if not 0 < self.bulk <= 1:
            raise InputError(f"bulk: {self.bulk} is not above 0 and at most 1")


class Driver:
    """One run. Runs that share a space enrich it each in its own way, so they take turns.

    Everything here is collective, and needs the run's `turn`.
    """

    def __init__(
        self, setup: Setup, settings: Settings, fields: list[Floats], durations: list[float]
    ) -> None:
        self.settings, self.check_clock = settings, Clock(setup.discrete.equation.comm)
        self.passes: list[tuple[float, ...]] = []  # step, pass, added, dofs, estimate
        self.estimate: Estimate | None = None
        self._groups: list[AddedFunctions] = []
        self._origin = fields[0]
        self._start(setup, fields, durations, held=setup.holds_start)

    @contextmanager
    def turn(self) -> Iterator[None]:
        self._follow_space()
        galerkin = self.setup.galerkin
        if galerkin is not None:
            galerkin.replace_groups(self._groups)
        try:
            yield
        finally:
            self._groups = list(galerkin.groups) if galerkin else []

    def notice_changes(self) -> None:
        """Let the space follow its coefficients."""
        self.setup.update_space()
        self._follow_space()

    @property
    def has_loading(self) -> bool:
        return self.setup.equation.has_loading

    def take(
        self,
        duration: float | None,
        number: int,
        carry: float = 0.0,
        inspect: Callable[[Response], None] | None = None,
    ) -> Solved:
        """Solve and accept a step or a part of one, in a turn of its own."""
        self.notice_changes()
        with self.turn():
            solved = self.solve(duration, number, carry)
            if inspect is not None:
                inspect(self.stepper.response(solved))
            self.accept(number)
        return solved

    def past(self) -> Past:
        with self.turn():
            return self.stepper.snapshot()

    def resume(self, past: Past) -> None:
        with self.turn():
            self.stepper.resume(past)

    @property
    def groups(self) -> list[AddedFunctions]:
        """The functions that this run has in its space beside the basis."""
        self._follow_space()
        return self._groups

    @contextmanager
    def branched(self, past: Past) -> Iterator["Driver"]:
        """A second run of the same kind, from that state."""
        other = Driver(self.setup, self.settings, past.fields, past.durations)
        try:
            other.resume(past)
            yield other
        finally:
            other.stepper.destroy()

    def mark(self) -> Callable[[], None]:
        """A function that goes back to the accepted state. The space keeps what it has gained."""
        past, forget = self.past(), self.estimate.mark() if self.estimate else lambda: None

        def back() -> None:
            self.resume(past)
            forget()

        return back

    def solve(self, duration: float | None, number: int, carry: float = 0.0) -> Solved:
        """Solve a step or a part of one, and enrich as the estimate asks."""
        try:
            return self._enriched(self.stepper.solve(duration, carry), duration, number, carry)
        except SolverError:
            self.stepper.discard()
            if self.estimate is not None:
                self.estimate.discard()
            raise

    def accept(self, number: int) -> None:
        if self.estimate is not None:
            self.estimate.accept(self.stepper, number)
        self.stepper.accept()
        if self._enrichment is not None:
            x = self._enrichment.end_step(self.stepper.x)
            if x is not self.stepper.x:
                self.stepper.space_changed(x)

    def state(self) -> tuple[State, State]:
        """The owned values of fields, and the values that all ranks share."""
        (now, *earlier), durations = self.stepper.past()
        fields, shared = self.estimate.state() if self.estimate else ({}, {})
        fields |= {"u": now} | ({"earlier": np.transpose(earlier)} if earlier else {})
        if self._enrichment is not None:
            fields["online"] = self._enrichment.kept_fields()
        if (memory := self.stepper.memory) is not None:
            shared |= {"stored": memory.stored[0], "regime": memory.regime}
        return fields, shared | {"durations": durations, "passes": np.reshape(self.passes, (-1, 5))}

    def restore(self, fields: State, shared: State) -> None:
        past = [fields["u"], *(fields["earlier"].T.copy() if "earlier" in fields else ())]
        count = max(len(self.setup.equation.previous), 1)  # a stage needs none from before its step
        memory = Memory((shared["stored"],) * 2, shared["regime"]) if "stored" in shared else None
        past = (past + past[-1:])[:count]
        self.stepper.resume(Past(past, list(shared.get("durations", ())), memory))
        self.passes = list(map(tuple, shared.get("passes", ())))
        if self.estimate is not None:
            self.estimate.restore(fields, shared)
        if self._enrichment is not None and "online" in fields:
            self.stepper.space_changed(self._enrichment.restore(self.stepper.x, fields["online"]))

    def _enriched(
        self, solved: Solved, duration: float | None, number: int, carry: float
    ) -> Solved:
        stepper, estimate = self.stepper, self.estimate
        best, stalls, iterations = np.inf, 0, solved.iterations
        for count in range(estimate.most_passes + 1 if estimate else 0):
            assert estimate is not None
            assert self._enrichment is not None
            assert self.setup.galerkin is not None
            if (found := estimate.assess(stepper, number)) is None:
                break
            best, stalls = (found.square, 0) if found.square < 0.8 * best else (best, stalls + 1)
            is_done = not found.square > found.goal
            is_stuck = stalls == _MOST_STALLS or count == estimate.most_passes
            functions = [] if is_done or is_stuck else found.functions()
            added = sum(each.count for each in functions)
            self.passes.append((number, count, added, self.setup.galerkin.count, found.estimate))
            if not functions:
                break
            stepper.space_changed(self._enrichment.add(stepper.x, functions, found.amount))
            solved = stepper.solve(duration, carry)
            iterations += solved.iterations
        return (
            solved if isinstance(stepper, LinearStepper) else replace(solved, iterations=iterations)
        )

    def _start(
        self, setup: Setup, fields: list[Floats], durations: Sequence[float], *, held: bool
    ) -> None:
        self.setup, galerkin, settings = setup, setup.galerkin, self.settings
        self._groups = list(setup.groups)
        matrices = galerkin.mesh_matrices if galerkin else None
        discrete, x = setup.discrete, setup.start.copy()
        self.stepper: Stepper
        if not discrete.equation.has_form:
            self.stepper = LinearStepper(discrete, x, matrices)
        else:
            target, tolerances = settings.tolerance or settings.corrector_tolerance, Tolerances()
            if galerkin is not None and target:
                share = 1.0 if discrete.equation.linear is None else _NEARLY_LINEAR
                tolerances = Tolerances.within(share * target, conserving=settings.conserving)
            self.stepper = NewtonStepper(
                discrete, x, matrices, settings.prefix, settings.snes_options, tolerances
            )
        is_fixed = discrete.equation.linear is not None and settings.tolerance is None
        self.stepper.in_fields = not is_fixed or discrete.equation.is_staged
        self.stepper.origin = self._origin
        with self.turn():
            self.stepper.continue_from(fields, list(durations), held=held)
        earlier, self.estimate = self.estimate, self._new_estimate()
        if isinstance(earlier, DefectEstimate) and isinstance(self.estimate, DefectEstimate):
            self.estimate.continue_from(earlier)
        self._enrichment = None
        if galerkin is not None and self.estimate is not None:
            self._enrichment = Enrichment(galerkin, self.estimate.most_kept)

    def _follow_space(self) -> None:
        """After the space has been rebuilt, only the accepted fields are still of use."""
        if not self.setup.is_current:
            past = self.stepper.snapshot()
            self.stepper.destroy()
            self._start(self.setup.renewed(), past.fields, past.durations, held=False)
            self.stepper.memory = past.memory

    def _new_estimate(self) -> Estimate | None:
        setup, settings = self.setup, self.settings
        equation, tolerance = setup.discrete.equation, settings.tolerance
        kind = True if tolerance is not None else settings.estimate
        if setup.galerkin is None or kind is False:
            return None
        if equation.linear is None:
            return DefectEstimate(
                setup.galerkin.forms,
                setup.aggregates,
                equation.functions_like_u,
                tolerance=tolerance,
                corrector_tolerance=settings.corrector_tolerance if kind is True else None,
                sampled=None if kind is True else sampled_steps(settings.steps),
                staged=equation.is_staged,
                thrifty=settings.thrifty,
            )
        if kind is True:
            return LocalEstimate(setup.estimators, settings.steps, tolerance, settings.bulk)
        return SpotCheck(setup.estimators, settings.steps, self.check_clock)
