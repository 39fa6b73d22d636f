"""A problem whose data a scenario may set, and its multiscale runs."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.dolfinx_private import wrapped
from cem_dolfinx.errors import InputError
from cem_dolfinx.kernels.integrals import CompiledForm, assign
from cem_dolfinx.parallel import anywhere, summed
from cem_dolfinx.solve.driver import Driver, Settings
from cem_dolfinx.solve.setup import Setup
from cem_dolfinx.solve.spaces.fine import boundary_values
from cem_dolfinx.solve.time.grid import TimeGrid
from cem_dolfinx.solve.time.loop import Parts, Stepping, TimeControl, TimeLoop
from cem_dolfinx.time_scales import SAME_TIME, mean_over

type Update = Callable[..., object] | Mapping[fem.Constant, Any]


@dataclass
class Record:
    """One scenario's run, with an entry for each step."""

    outputs: list[Floats] = field(default_factory=list)
    loading_means: list[Floats] = field(default_factory=list)
    loading_ends: list[Floats] = field(default_factory=list)
    boundaries: list[Floats] = field(default_factory=list)  # the factors of the lifts
    constants: list[Floats] = field(default_factory=list)
    regimes: dict[int, Floats] = field(default_factory=dict)  # the loading's, where it changes
    coordinates: Floats | None = None  # [step, vector] in the snapshot basis
    indicator: float = np.inf
    size: float = 0.0  # the mean squared energy norm of a reduced run
    sample_error: float = 0.0  # the part of a reduced run's indicator that its sample causes
    output_error: float = 0.0  # of a reduced run's functionals, against the whole mesh
    kept_functions: bool = True  # whether they stayed as they were all through a multiscale run
    error_share: float = 1.0  # of the indicator: what its fields keep of that error
    time_error: float | None = None  # a number before the run asks for this estimate
    is_reduced: bool = False

    def add(self, parts: Parts, outputs: Floats, sweep: "Sweep") -> None:
        regime = sweep.equation.loading.regime
        if not self.regimes or not np.array_equal(regime, self.regimes[max(self.regimes)]):
            self.regimes[len(self.outputs)] = regime.copy()
        self.loading_means.append(mean_over([(length, solved.outputs) for length, solved in parts]))
        self.loading_ends.append(parts[-1][1].outputs)
        self.outputs.append(outputs)
        self.boundaries.append(sweep.boundary_factors())
        self.constants.append(sweep.constant_values())


class _Training(Driver):
    follows: bool
    look: Callable[[], None]  # at the Functions, before each solve

    def notice_changes(self) -> None:
        self.look()
        if self.follows:
            super().notice_changes()


class Sweep:
    """A steady problem has no time grid, and its scenarios take no arguments."""

    def __init__(
        self,
        setup: Setup,
        settings: Settings,
        grid: TimeGrid | None,
        initial: list[Floats],
        update: Callable[[float, float], object] | None,
        outputs: Mapping[str, CompiledForm],
        control: TimeControl | None = None,
    ) -> None:
        self.setup, self.grid, self.initial, self.outputs = setup, grid, initial, dict(outputs)
        self._own_grid, self.control = grid, control
        if setup.equation.is_staged:  # its earlier state starts as a copy
            self.initial = initial[:1]
        self.equation, self._settings, self._update = setup.equation, settings, update
        if self.equation.form is None:
            raise InputError("problem: a reduced model needs a form. A linear model has `copies`.")
        self.form: CompiledForm = self.equation.form
        self.states = [self.equation.u, *self.equation.previous]
        forms = [self.form, *outputs.values()]
        constants = {id(c): c for form in forms for c in form.constants}.values()
        self.constants = [c for c in constants if c is not self.equation.carry]
        given = [bc.g for bc in setup.bcs] if not self.equation.loading.shapes.shape[1] else []
        self._boundary_constants = [g for g in given if not hasattr(g, "x")]
        self._boundary_functions = [(g, g.x.array.copy()) for g in given if hasattr(g, "x")]
        known = {id(f): f for form in forms for f in form.functions}
        self.functions = [g for g, _ in self._boundary_functions]
        self.functions += [f for f in known.values() if not any(f is s for s in self.states)]
        self._as_given: list[tuple[Floats, Floats]] = []  # the constants, and their values

    @property
    def steps(self) -> int:
        return len(self.grid.sizes) if self.grid else 1

    def fingerprint(self) -> dict[str, str]:
        sizes = np.array(self.grid.sizes if self.grid else (), dtype="<f4")
        steps = hashlib.sha256(sizes.tobytes()).hexdigest()[:16]
        return {"set of steps": steps, "set of outputs": " ".join(self.outputs)}

    def set_breaks(self, breaks: Iterable[float] | None) -> None:
        """`None` stands for the problem's own."""
        own = self._own_grid
        self.grid = own if own is None or breaks is None else own.changed(breaks=breaks)

    def constant_values(self) -> Floats:
        return np.concatenate([[], *(constant.value.ravel() for constant in self.constants)])

    def set_constants(self, values: Floats, carry: float = 0.0) -> None:
        self.equation.set_past((), (), carry)
        _spread(values, self.constants)

    def boundary_factors(self) -> Floats:
        """The boundary values are `boundary_shapes` times these."""
        if (loading := self.equation.loading).shapes.shape[1]:
            return loading.boundary_values.copy()
        values = [np.ravel(constant.value) for constant in self._boundary_constants]
        return np.concatenate([[1.0] if self.setup.bcs else [], *values])

    def boundary_shapes(self) -> Floats:
        """Owned values, in rows."""
        if (loading := self.equation.loading).shapes.shape[1]:
            return np.asarray(loading.shapes.T.toarray())
        factors, size = self.boundary_factors(), self.equation.size
        shapes = np.zeros((len(factors), size))
        for shape, unit in zip(shapes, np.eye(len(factors)), strict=True):
            _spread(unit[1:], self._boundary_constants)
            shape[:] = boundary_values(self.setup.bcs, self.equation.u)[:size]
        _spread(factors[1:], self._boundary_constants)
        shapes[1:] -= shapes[:1]
        return shapes

    def features(
        self, scenario: Update, after: Callable[[], object], *, at_breaks: bool = False
    ) -> Floats:
        """[step, number]: the constants and the controls at the end of each step.

        `after` is called whenever the scenario has set its data. `at_breaks` says that they change
        nowhere else.
        """
        grid, loading, rows = self.grid, self.equation.loading, []
        for number in range(1, self.steps + 1):
            for start, length in grid.parts[number - 1] if grid else [(0.0, 1.0)]:
                if not (at_breaks and grid and start) or grid.is_break(start, SAME_TIME * length):
                    self.apply(scenario, number, start, length)
                    after()
            _spread(np.ones(len(self.equation.step_sizes)), self.equation.step_sizes)
            numbers = self.constant_values(), self.boundary_factors(), loading.controls
            rows.append(np.concatenate(numbers))
        return np.array(rows)

    @property
    def has_update(self) -> bool:
        return self._update is not None

    def keeps_boundary_functions(self) -> bool:
        """Whether they are as `boundary_shapes` first saw them. Not collective."""
        return all(np.array_equal(g.x.array, values) for g, values in self._boundary_functions)

    @contextmanager
    def watching_functions(self) -> Iterator[tuple[Callable[[], None], set[int]]]:
        """Give a look that notes the numbers of the changed `functions`, and then put them back."""
        saved, changed = [(f.x.array, f.x.array.copy()) for f in self.functions], set[int]()

        def look() -> None:
            changed.update(n for n, pair in enumerate(saved) if not np.array_equal(*pair))

        try:
            yield look, changed
        finally:
            for array, values in saved:
                array[...] = values

    def apply(self, scenario: Update, number: int, start: float, length: float) -> None:
        """Set the data of a part of a step."""
        times = (start, start + length) if self.grid else ()
        if not start:  # what a scenario does not set must not come from the one before
            for array, values in self._as_given:
                array[...] = values
        if not isinstance(scenario, Mapping):
            scenario(*times)
            return
        if self._update is not None:
            self._update(*times)
        for constant, given in scenario.items():
            if not self._has(constant):
                raise InputError("a scenario sets something that is not in the form")
            value = np.asarray(given, dtype=float)
            if value.shape not in (constant.value.shape, (self.steps, *constant.value.shape)):
                raise InputError(
                    f"a scenario gives a Constant of shape {constant.value.shape} values of shape "
                    f"{value.shape}: expected one value, or one for each of the {self.steps} steps"
                )
            constant.value = value if value.shape == constant.value.shape else value[number - 1]

    def march(self, scenario: Update, stepping: Stepping, record: Record) -> Iterator[Parts]:
        """Each step's parts, by the time loop of any run. The record gets the error in time."""
        if (grid := self.grid) is None:
            self.apply(scenario, 1, 0.0, 1.0)
            yield [(1.0, stepping.take(cast(Any, None), 1, 0.0, None))]
            return

        def update(start: float, end: float) -> None:
            self.apply(scenario, number, start, end - start)

        is_euler = self.equation.has_loading and len(self.initial) == 1
        estimates = is_euler and record.time_error is not None
        loop = TimeLoop(grid, stepping, update, self.control, estimates=estimates)
        for number in range(1, self.steps + 1):
            yield loop.advance(number)
        record.time_error = loop.error.so_far if loop.error else None

    def starting_from(self, initial: Sequence[Floats]) -> tuple[list[Floats], list[float]]:
        """The past of a run that has taken no step, given what stands for the `initial` states."""
        past = list(initial) * (1 + self.equation.is_staged)
        return past, [self.grid.parts[0][0][1]] * len(past) if self.grid else []

    def run(
        self, scenario: Update, accuracy: float, record: Record, *, follow: bool, strict: bool
    ) -> Floats:
        """Fill a record from the multiscale space, and return the solutions in rows. Collective.

        Unless it is to `follow` the form's data, the basis stays, and correctors make up for that.
        Unless it is `strict`, a step of a form gets only a few of them.
        """
        settings = replace(
            self._settings, steps=self.steps, estimate=True, conserving=False, thrifty=False
        )
        if self.equation.linear is None and settings.tolerance is None and not strict:
            settings = replace(settings, corrector_tolerance=accuracy)
        else:
            settings = replace(settings, tolerance=min(1.5 * accuracy, settings.tolerance or 1.0))
        if not self.setup.is_current:
            self.setup = self.setup.renewed()
        driver, fields = _Training(self.setup, settings, *self.starting_from(self.initial)), []
        with self.watching_functions() as (driver.look, changed):
            driver.follows = follow
            try:
                for parts in self.march(scenario, driver, record):
                    assert driver.estimate is not None
                    field, record.error_share = driver.estimate.improved(driver.stepper.unknown())
                    fields.append(field)
                    record.add(parts, self.outputs_at(field), self)
                assert driver.estimate is not None
                record.indicator = driver.estimate.errors().total
            finally:
                driver.stepper.destroy()
        record.kept_functions = not anywhere(self.equation.comm, changed)
        return np.array(fields)

    def outputs_at(self, field: Floats) -> Floats:
        assign(self.equation.u, field)
        return summed(self.equation.comm, [f.assemble_scalar() for f in self.outputs.values()])

    @contextmanager
    def leaving_no_trace(self) -> Iterator[None]:
        """Put the constants and the states back as they were."""
        arrays = [c.value for c in (*self.constants, *self._boundary_constants)]
        outer, self._as_given = self._as_given, [(array, array.copy()) for array in arrays]
        saved = self._as_given + [(state.x.array, state.x.array.copy()) for state in self.states]
        try:
            yield
        finally:
            self._as_given = outer
            for array, values in saved:
                array[...] = values

    def _has(self, constant: object) -> bool:
        inside = wrapped(constant)
        known = *self.constants, *self._boundary_constants
        return any(each is constant or each is inside for each in known)


def _spread(values: Floats, constants: Any) -> None:
    start = 0
    for constant in constants:
        array = constant.value
        array[...] = values[start : start + array.size].reshape(array.shape)
        start += array.size
