"""A problem whose constants and loading a scenario may set, and its multiscale runs."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.dolfinx_private import wrapped
from cem_dolfinx.errors import InputError
from cem_dolfinx.kernels.integrals import CompiledForm, assign
from cem_dolfinx.parallel import summed
from cem_dolfinx.solve.driver import Driver, Settings
from cem_dolfinx.solve.setup import Setup
from cem_dolfinx.solve.spaces.fine import boundary_values
from cem_dolfinx.solve.steps.stepper import Solved
from cem_dolfinx.solve.time_grid import TimeGrid
from cem_dolfinx.time_scales import mean_over

type Scenario = Callable[..., object] | Mapping[fem.Constant, Any]
type Parts = list[tuple[float, Solved]]


@dataclass
class Record:
    """One scenario's run, with an entry for each step."""

    outputs: list[Floats] = field(default_factory=list)
    loading_means: list[Floats] = field(default_factory=list)
    loading_ends: list[Floats] = field(default_factory=list)
    boundaries: list[Floats] = field(default_factory=list)  # the factors of the lifts
    constants: list[Floats] = field(default_factory=list)
    coordinates: Floats | None = None  # [step, vector] in the snapshot basis
    indicator: float = np.inf
    sample_error: float = 0.0  # the part of a reduced run's indicator that its sample causes
    error_share: float = 1.0  # of the indicator: what its fields keep of that error
    is_reduced: bool = False

    def add(self, parts: Parts, outputs: Floats, sweep: "Sweep") -> None:
        self.loading_means.append(mean_over([(length, solved.outputs) for length, solved in parts]))
        self.loading_ends.append(parts[-1][1].outputs)
        self.outputs.append(outputs)
        self.boundaries.append(sweep.boundary_factors())
        self.constants.append(sweep.constant_values())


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
    ) -> None:
        self.setup, self.grid, self.initial, self.outputs = setup, grid, initial, dict(outputs)
        self._own_grid = grid
        self.equation, self._settings, self._update = setup.equation, settings, update
        if self.equation.form is None:
            raise InputError("problem: a reduced model needs a form. A linear model has `copies`.")
        self.form: CompiledForm = self.equation.form
        self.states = [self.equation.u, *self.equation.previous]
        forms = [self.form, *outputs.values()]
        self.constants = list({id(c): c for form in forms for c in form.constants}.values())
        given = [bc.g for bc in setup.bcs] if not self.equation.loading.shapes.shape[1] else []
        self._boundary_constants = [g for g in given if not hasattr(g, "x")]
        self._fixed_arrays = [g.x.array for g in given if hasattr(g, "x")]
        self._fixed_arrays += [
            f.x.array
            for form in forms
            for f in form.functions
            if not any(f is s for s in self.states)
        ]
        self._as_given: list[tuple[Floats, Floats]] = []  # the constants, and their values
        self._as_they_were = [array.copy() for array in self._fixed_arrays]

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

    def set_constants(self, values: Floats) -> None:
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

    def features(self, scenario: Scenario) -> Floats:
        """[step, number]: all that a scenario sets, at the end of each step. Not collective."""
        loading, rows = self.equation.loading, []
        for number in range(1, self.steps + 1):
            start, length = self.grid.parts[number - 1][-1] if self.grid else (0.0, 1.0)
            self.apply(scenario, number, start, length)
            _spread(np.ones(len(self.equation.step_sizes)), self.equation.step_sizes)
            numbers = self.constant_values(), self.boundary_factors(), loading.controls
            rows.append(np.concatenate(numbers))
        return np.array(rows)

    def require_fixed_functions(self) -> None:
        """Not collective."""
        pairs = list(zip(self._fixed_arrays, self._as_they_were, strict=True))
        if not all(np.array_equal(now, before) for now, before in pairs):
            raise InputError(
                "a Function of the form has changed since the reduced model was made. A scenario "
                "may set only Constants and the loading: write such a function as a sum of fixed "
                "ones times Constants."
            )

    def apply(self, scenario: Scenario, number: int, start: float, length: float) -> None:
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
                raise InputError("a scenario sets something that is not in the form as a Constant")
            value = np.asarray(given, dtype=float)
            if value.shape not in (constant.value.shape, (self.steps, *constant.value.shape)):
                raise InputError(
                    f"a scenario gives a Constant of shape {constant.value.shape} values of shape "
                    f"{value.shape}: expected one value, or one for each of the {self.steps} steps"
                )
            constant.value = value if value.shape == constant.value.shape else value[number - 1]

    def march(
        self, scenario: Scenario, solve: Callable[[float | None, int], Solved]
    ) -> Iterator[Parts]:
        """Each step's parts. `solve` gets a part's length and the step's number, and accepts."""
        for number in range(1, self.steps + 1):

            def part(start: float, length: float, number: int = number) -> Solved:
                self.apply(scenario, number, start, length)
                return solve(length if self.grid else None, number)

            yield self.grid.take(number, part) if self.grid else [(1.0, part(0.0, 1.0))]

    def first_durations(self) -> list[float]:
        return [self.grid.parts[0][0][1]] * len(self.initial) if self.grid else []

    def run(self, scenario: Scenario, accuracy: float, record: Record) -> Floats:
        """Fill a record from the multiscale space, and return the solutions in rows. Collective."""
        settings = replace(self._settings, steps=self.steps, estimate=True, conserving=False)
        if self.equation.linear is None and settings.tolerance is None:
            settings = replace(settings, corrector_tolerance=accuracy)
        else:
            settings = replace(settings, tolerance=min(1.5 * accuracy, settings.tolerance or 1.0))
        if not self.setup.is_current:
            self.setup = self.setup.renewed()
        driver = Driver(self.setup, settings, list(self.initial), self.first_durations())
        fields, estimate = [], driver.estimate
        assert estimate is not None
        try:
            for parts in self.march(scenario, driver.take):
                with driver.turn():
                    driver.end_step()
                field, record.error_share = estimate.improved(driver.stepper.unknown())
                fields.append(field)
                record.add(parts, self.outputs_at(fields[-1]), self)
            record.indicator = estimate.errors().total
        finally:
            driver.stepper.destroy()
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
