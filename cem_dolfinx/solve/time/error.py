"""The error in time of a run: made in each step, and carried on by the steps that follow."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cem_dolfinx.accuracy.estimate import State
from cem_dolfinx.arrays import Floats
from cem_dolfinx.solve.steps.response import Response
from cem_dolfinx.solve.time.schemes import Scheme

_EULER_CONSTANT = 0.5  # between equal steps little is stiff, and Taylor's constant holds
_PREFIX = "time_error_"
_SHARED = "at_rest", "stored", "outputs", "values", "norms", "extremes", "sizes", "worst"
_SHARED_RATES = "stored", "outputs", "setting"


def _none() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True)
class Rates:
    """The rates of change in one solve: of the solution, of what is stored, and the outputs."""

    solution: Floats
    stored: Floats
    outputs: Floats
    setting: Floats  # the duration and the controls, which two solves must share to be compared

    @classmethod
    def of(cls, response: Response) -> "Rates":
        outputs = np.nan_to_num(response.outputs)
        return cls(response.rate(), response.stored_rate(), outputs, response.setting())


@dataclass(frozen=True)
class TimeError:
    """The state of the estimate after a step. It never changes, so a step can be taken back.

    What is judged are the loading's outputs: its levels, such as pressures, and the volumes that
    its rates add up to. If it has no level, the norm of each part of the solution is judged too.
    """

    at_rest: Floats  # each output before anything flows; NaN for a rate
    solution: Floats | None = None  # its error
    stored: Floats = field(default_factory=_none)
    outputs: Floats = field(default_factory=_none)  # the errors of the levels, and of the volumes
    values: Floats = field(default_factory=_none)  # the levels less `at_rest`, and the volumes
    norms: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # of the error; of the solution
    last: Rates | None = None
    # Over the ends of the steps so far:
    extremes: Floats = field(default_factory=lambda: np.zeros(4))  # -low, high, volume, mean rate
    sizes: Floats | float = 0.0  # the largest norms
    worst: Floats | float = 0.0  # the largest of `_errors`

    def after(
        self, scheme: Scheme, stages: list[Rates], first_change: Floats, response: Response
    ) -> "TimeError":
        """After a step, given the `response` of its last stage, and its first stage's change."""
        step, last, known = response.duration / scheme.duration, stages[-1], self.last
        if known is not None and not (
            _alike(known.setting, last.setting) and response.fits(known.solution)
        ):
            known = None
        # With the same steps, backward Euler needs S only once.
        is_short = known is not None and len(stages) == 1
        constant = _EULER_CONSTANT if is_short else scheme.error_constant
        first, *others = constant * step * np.array(scheme.differences)
        terms = [(first, known)] * (known is not None) + list(zip(others, stages, strict=True))
        rate, stored, flowed = (
            np.sum([factor * getattr(rates, name) for factor, rates in terms], axis=0)
            for name in ("solution", "stored", "outputs")
        )

        # The scheme carries an error e on as S ((1 - b) e + S b e).
        b = 1.0 if is_short else sum(stage.carry + 1 for stage in scheme.stages[1:])
        old = self.solution if self.solution is not None and response.fits(self.solution) else None
        old_stored = self.stored if self.stored.size else 0 * last.stored
        shift = b * old if old is not None and b else None
        # Where the rate at the start is not known, S times it is taken to be the first stage's.
        missing = first / response.duration * (known is None)
        guess = (
            shift
            if known is not None
            else (0.0 if shift is None else shift) - missing * first_change
        )
        found = response.to(rate / response.duration, shift, b * old_stored + stored, guess)
        flowed = flowed + response.duration * (found.outputs + missing * stages[0].outputs)
        if not is_short:
            shift = found.solution if old is None else found.solution + (1 - b) * old
            stored = found.stored + (1 - b) * old_stored
            stored = stored + response.duration * missing * stages[0].stored
            found = response.to(missing * stages[0].solution, shift, stored, old)
            flowed = flowed + response.duration * found.outputs

        outputs, values = self.outputs, self.values
        if self.at_rest.size:
            mean = sum(s.weight * r.outputs for s, r in zip(scheme.stages, stages, strict=True))
            levels = np.nan_to_num(response.outputs - self.at_rest)
            outputs = np.where(self._is_rate, self._padded(outputs) + flowed, found.outputs)
            values = np.where(self._is_rate, self._padded(values) + step * mean, levels)
        norms = response.norms(found.solution) if self._is_rate.all() else self.norms
        return replace(
            self,
            solution=found.solution,
            stored=found.stored,
            outputs=outputs,
            values=values,
            norms=norms,
            last=last,
        )

    def ended(self, start: "TimeError", length: float, *, is_reported: bool) -> "TimeError":
        """At the end of an interval, which began with the error `start`."""
        if self.solution is None:
            return self
        values = self._padded(self.values)
        levels, flowed = values[~self._is_rate], values - self._padded(start.values)
        found = -levels, levels, *(np.abs(v[self._is_rate]) for v in (values, flowed / length))
        return replace(
            self,
            extremes=np.maximum(self.extremes, [each.max(initial=0.0) for each in found]),
            sizes=np.maximum(self.sizes, self.norms[1]),
            worst=np.maximum(self.worst, self._errors()) if is_reported else self.worst,
        )

    def without_history(self) -> "TimeError":
        """For when the data may have jumped."""
        return replace(self, last=None)

    @property
    def so_far(self) -> float:
        """The largest error at the steps' ends, as a part of the range."""
        return _ratio(self.worst, self._ranges())

    @property
    def now(self) -> float:
        """The same for the present error."""
        return _ratio(self._errors(), self._ranges())

    def in_mean_rates(self, start: "TimeError", length: float) -> float:
        """Over the last interval, as a part of the largest."""
        gained = (self._padded(self.outputs) - self._padded(start.outputs))[self._is_rate]
        return _ratio(np.abs(gained).max(initial=0.0) / length, self.extremes[3])

    def made_since(self, start: "TimeError", length: float, interval: float) -> float:
        """What the last step, of this `length`, has added: to the levels, or to the interval's mean
        rates. It is a part of their ranges."""
        ended = self.ended(start, length, is_reported=False)
        gained = np.abs(self._padded(self.outputs) - self._padded(start.outputs))
        in_levels = _ratio(gained[~self._is_rate].max(initial=0.0), ended.extremes[:2].sum())
        return max(in_levels, ended.in_mean_rates(start, interval))

    def state(self, to_field: Callable[[Floats], Floats]) -> tuple[State, State]:
        """The owned values of fields, and the values that all ranks share."""
        vectors = {"solution": self.solution, "rate": self.last.solution if self.last else None}
        fields = {name: to_field(v) for name, v in vectors.items() if v is not None}
        shared = {name: getattr(self, name) for name in _SHARED}
        if self.last is not None:
            shared |= {f"last_{name}": getattr(self.last, name) for name in _SHARED_RATES}
        return _prefixed(fields), _prefixed(shared)

    @classmethod
    def restored(
        cls, fields: State, shared: State, from_field: Callable[[Floats], Floats]
    ) -> "TimeError | None":
        """`None` if the state has no estimate."""
        if _PREFIX + "at_rest" not in shared:
            return None
        solution, rate = (
            from_field(fields[_PREFIX + name]) if _PREFIX + name in fields else None
            for name in ("solution", "rate")
        )
        last = None
        if rate is not None:
            last = Rates(rate, *(shared[f"{_PREFIX}last_{name}"] for name in _SHARED_RATES))
        return cls(solution=solution, last=last, **{n: shared[_PREFIX + n] for n in _SHARED})

    @property
    def _is_rate(self) -> Any:
        return np.isnan(self.at_rest)

    def _padded(self, values: Floats) -> Floats:
        return values if values.size else np.zeros(len(self.at_rest))

    def _errors(self) -> Floats:
        sizes = np.abs(self._padded(self.outputs))
        kinds = [sizes[kind].max(initial=0.0) for kind in (~self._is_rate, self._is_rate)]
        return np.concatenate([kinds, self.norms[0]])

    def _ranges(self) -> Floats:
        sizes = np.broadcast_to(self.sizes, self.norms.shape[1])
        return np.concatenate([[self.extremes[:2].sum(), self.extremes[2]], sizes])


def _prefixed(state: State) -> State:
    return {_PREFIX + name: value for name, value in state.items()}


def _alike(first: Floats, second: Floats) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-9, atol=0)


def _ratio(errors: Floats | float, ranges: Floats | float) -> float:
    return float(np.max(errors / np.where(np.greater(ranges, 0), ranges, np.inf)))
