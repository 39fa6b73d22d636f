"""A deck's groups of wells: GRUPTREE, GCONPROD, GCONINJE and GEFAC."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from cem_dolfinx.case.eclipse.syntax import Record, choice
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.items import is_yes, not_negative, refuse_items, uptime
from cem_dolfinx.case.eclipse.whole.names import matching
from cem_dolfinx.case.eclipse.whole.sections import Phase
from cem_dolfinx.case.eclipse.whole.targets import PRODUCED, RATE_MODES, rate_unit
from cem_dolfinx.case.messages import suggest
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import Group, GroupControl, WellRole

FIELD = "FIELD"


class GroupReader:
    def __init__(self, phase: Phase, units: Units) -> None:
        self._phase = phase
        self._rate_unit, self._voidage_unit = rate_unit(phase, units), units.volume / units.time
        self._present = {FIELD: GroupControl()}
        self._history: dict[str, list[GroupControl]] = {}

    def add(self, name: str) -> None:
        if not name.isprintable():
            raise InputError("the group's name cannot be printed")
        self._present.setdefault(name, GroupControl(parent=FIELD))

    def close_period(self, time: float) -> None:
        for name, control in self._present.items():
            history = self._history.setdefault(name, [GroupControl(parent=FIELD)] if time else [])
            if not history or replace(history[-1], time=0.0) != control:
                history.append(replace(control, time=time))

    def is_limited(self, name: str | None, role: WellRole | None) -> bool:
        """Whether this group or one above it has a target for wells in this role."""
        if name is None:
            return False
        own = self._present[name]
        return _has_target(own, role) or self.is_limited(own.parent, role)

    def cutting(self, name: str | None, role: WellRole | None) -> list[str]:
        """The groups whose targets may cut this group's wells in this role, from it upwards."""
        if name is None:
            return []
        own = self._present[name]
        above = [] if role in own.independent else self.cutting(own.parent, role)
        return [name] * _has_target(own, role) + above

    def groups(self) -> Iterator[Group]:
        for name, history in self._history.items():
            yield Group(name, tuple(history))

    def read_tree(self, record: Record) -> None:
        child, given = record.items(2)
        if child is None or child == FIELD:
            raise InputError("item 1 must name a group below FIELD")
        above: str | None = given or FIELD
        self.add(child)
        self.add(given or FIELD)
        self._present[child] = replace(self._present[child], parent=above)
        while above is not None:
            if above == child:
                raise InputError(f"group {child!r} would be its own ancestor")
            above = self._present[above].parent

    def read_uptime(self, record: Record) -> None:
        for name in self._meant(record):
            self._present[name] = replace(self._present[name], uptime=uptime(record))

    def read_production(self, record: Record) -> None:
        """A rate other than the control's counts only if exceeding it has a consequence."""
        items, own = record.items(14), PRODUCED[self._phase]
        mode = choice(items[1], "NONE", "FLD", "RESV", *own)
        rates = dict(zip(RATE_MODES, record.numbers(6, start=2), strict=True))
        actions = dict(zip(RATE_MODES[1:], items[10:13], strict=True))
        (voidage,) = record.numbers(14, start=13)
        if {**rates, "RESV": voidage}.get(mode, 0.0) is None:
            raise InputError(f"the control is {mode}, but no such rate is given")
        limits = [
            not_negative(rate, self._rate_unit)
            for each in own
            if (rate := rates[each]) is not None
            and (each == mode or choice(actions[each] or items[6], "NONE", "RATE") == "RATE")
        ]
        _refuse_guide_rate(items[9])
        refuse_items(record, range(15, 21))
        self._limit(
            record,
            "producer",
            follows=is_yes(items[7], default=True) or mode == "FLD",
            production=min(limits, default=None),
            reservoir_production=not_negative(voidage, self._voidage_unit),
        )

    def read_injection(self, record: Record) -> None:
        """With one phase, replacing a share of the voidage is reinjecting that share."""
        items = record.items(12)
        if (items[1] or "").upper()[:3] != self._phase[:3]:
            raise InputError(f"only {self._phase} can be injected, not {items[1] or 'nothing'}")
        given = dict(zip(("RATE", "RESV", "REIN", "VREP"), record.numbers(7, start=3), strict=True))
        mode = choice(items[2], "NONE", "FLD", *given)
        if given.get(mode, 0.0) is None:
            raise InputError(f"the control is {mode}, but no such target is given")
        if any(item not in (None, items[0]) for item in items[10:]):
            raise InputError(
                "injecting what another group produces (items 11, 12) is not supported"
            )
        _refuse_guide_rate(items[9])
        refuse_items(record, range(13, 14))
        shares = [
            not_negative(share, 1) for m in ("REIN", "VREP") if (share := given[m]) is not None
        ]
        self._limit(
            record,
            "injector",
            follows=is_yes(items[7], default=True) or mode == "FLD",
            injection=not_negative(given["RATE"], self._rate_unit),
            reservoir_injection=not_negative(given["RESV"], self._voidage_unit),
            reinjection=min(shares, default=None),
        )

    def _limit(self, record: Record, role: WellRole, *, follows: bool, **limits: Any) -> None:
        for name in self._meant(record):
            control = self._present[name]
            roles = [other for other in control.independent if other != role] + [role] * (
                not follows
            )
            self._present[name] = replace(control, independent=tuple(sorted(roles)), **limits)

    def _meant(self, record: Record) -> list[str]:
        pattern = record.items(1)[0] or ""
        if not (names := matching(pattern, self._present)):
            raise InputError(f"there is no group {pattern!r}; {suggest(pattern, self._present)}")
        return names


def _has_target(group: GroupControl, role: WellRole | None) -> bool:
    limits = group.injection, group.reservoir_injection, group.reinjection
    given = limits if role == "injector" else (group.production, group.reservoir_production)
    return any(limit is not None for limit in given)


def _refuse_guide_rate(kind: str | None) -> None:
    if kind is not None:
        raise InputError("a guide rate for a group (items 9 and 10) is not supported")
