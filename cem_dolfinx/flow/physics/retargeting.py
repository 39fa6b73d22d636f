"""A well's controls when a scenario gives it other rates or pressures."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

from cem_dolfinx.flow.model import Well, WellControl, WellRole

_SAME_TIME = 1e-12  # relative: a step's start is a rounded sum of step sizes


class Retargeting:
    """A target is a control with a time, a rate or a pressure, and perhaps a limit.

    It opens a shut well, takes it out of its group's control, and may reverse it.
    Without a limit of its own, it gets the one that the
    well has for that direction of flow: then, or else last before, or else next.
    """

    def __init__(self, well: Well, pressure_at_rest: float) -> None:
        self.name, self._well = well.name, well
        self.times = [control.time for control in well.controls]
        roles = _filled([role_of(control) for control in well.controls])
        for number, control in enumerate(well.controls):
            if roles[number] is None and control.pressure_limit is not None:  # it never flows
                is_above = control.pressure_limit > pressure_at_rest
                roles[number] = "injector" if is_above else "producer"
        self._roles = roles
        self._limiting = {role: self._limiting_controls(role) for role in ("producer", "injector")}

    def kind_at(self, time: float) -> Literal["rate", "pressure"] | None:
        """What the well itself holds; `None` if it stands still."""
        control = self._well.controls[self._number_at(time)]
        return "pressure" if control.rate is None else "rate" if control.rate else None

    def can_flow_at(self, time: float) -> bool:
        factors = self._well.controls[self._number_at(time)].index_factors
        return bool(self._well.cells) and (factors is None or any(factors))

    def controls(self, targets: Sequence[WellControl]) -> tuple[WellControl, ...]:
        """Each of the sorted targets holds until the next. Before them, the well's own do."""
        controls: list[WellControl] = []
        for time, target in self._spans(targets):
            control = self._applied(time, target)
            if not controls or replace(controls[-1], time=time) != control:
                controls.append(control)
        return tuple(controls)

    def first_closure(self, targets: Sequence[WellControl], end: float) -> float | None:
        """When a target first asks for flow through a well that has no open connection."""
        for time, target in self._spans(targets):
            if target and target.rate != 0 and time < end and not self.can_flow_at(time):
                return time
        return None

    def _spans(self, targets: Sequence[WellControl]) -> Iterator[tuple[float, WellControl | None]]:
        starts, last = [target.time for target in targets], -1.0
        for time in sorted({*starts, *self.times}):
            if time > last * (1 + _SAME_TIME):
                count = bisect_right(starts, time * (1 + _SAME_TIME))
                yield time, targets[count - 1] if count else None
            last = time

    def _number_at(self, time: float) -> int:
        return bisect_right(self.times, time * (1 + _SAME_TIME)) - 1

    def _applied(self, time: float, target: WellControl | None) -> WellControl:
        number = self._number_at(time)
        own = replace(self._well.controls[number], time=time)
        if target is None or (target.rate is None and target.pressure is None):
            return own
        if not self.can_flow_at(time) or (own.shut and target.rate == 0):
            return own
        role, pressure_limit, rate_limit = own.role, target.pressure_limit, target.rate_limit
        if target.rate and (direction := role_of(target)):
            role, limiting = role and direction, self._limiting[direction][number]
            if pressure_limit is None and limiting is not None:
                pressure_limit = limiting.pressure_limit or limiting.pressure
        elif target.rate is None and own.pressure_limit is not None:
            role = self._roles[number]
            rate_limit = (own.rate or None) if rate_limit is None else rate_limit
        elif target.rate is None and rate_limit is None:
            rate_limit = own.rate_limit
        return replace(
            own,
            rate=target.rate,
            pressure=target.pressure,
            pressure_limit=pressure_limit,
            rate_limit=rate_limit,
            role=role,
            shut=False,
            follows_group=False,
            shut_in=own.shut_in and replace(own.shut_in, since=target.time),
        )

    def _limiting_controls(self, role: str) -> list[WellControl | None]:
        """For each control, the one whose pressure or pressure limit bounds flow in this role."""

        def tells(control: WellControl) -> bool:
            if control.rate is None:
                return control.role is not None
            return bool(control.rate) or control.pressure_limit is not None

        pairs = zip(self._well.controls, self._roles, strict=True)
        return _filled([c if own == role and tells(c) else None for c, own in pairs])


def role_of(control: WellControl) -> WellRole | None:
    if control.rate:
        return "injector" if control.rate > 0 else "producer"
    return control.role


def _filled[T](values: Sequence[T | None]) -> list[T | None]:
    """Each gap gets the last value before it, or else the first of all."""
    last, filled = next((value for value in values if value is not None), None), []
    for value in values:
        last = last if value is None else value
        filled.append(last)
    return filled
