"""The tree of a model's groups at one time, and the uptimes and targets that follow."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import FlowModel, GroupControl, WellControl

_DIRECTIONS = {None: 0.0, "injector": 1.0, "producer": -1.0}


@dataclass(frozen=True)
class GroupTarget:
    """weights @ the wells' rates <= most. Only the rates of the `followers` are cut for it."""

    sign: float  # of their rates
    weights: Floats
    followers: Mask
    most: float
    is_reservoir_volume: bool = False


def control_at[T: (WellControl, GroupControl)](controls: Sequence[T], time: float) -> T:
    return controls[bisect_right(controls, time, key=lambda control: control.time) - 1]


class GroupTree:
    """`controls` are the groups' by name, and `wells` the wells' in their order."""

    def __init__(self, model: FlowModel, time: float) -> None:
        self.controls = {group.name: control_at(group.controls, time) for group in model.groups}
        self.wells = [control_at(well.controls, time) for well in model.wells]

    def lineage(self, group: str | None) -> list[str]:
        """A group, its parent, and so on."""
        names: list[str] = []
        while group is not None:
            if group not in self.controls:
                raise InputError(f"groups: there is no group {group!r}")
            if group in names:
                raise InputError(f"groups: {group!r} is its own ancestor")
            names.append(group)
            group = self.controls[group].parent
        return names

    def group_uptime(self, group: str | None) -> float:
        """The group's own, times those of the groups above it."""
        uptime = 1.0
        for name in self.lineage(group):
            uptime *= self.controls[name].uptime
        return uptime

    def well_uptimes(self) -> list[float]:
        """A well's rate in a report is its flowing rate times this."""
        return [well.uptime * self.group_uptime(well.group) for well in self.wells]

    def targets(self) -> list[GroupTarget]:
        """In the order in which they are met: production first, and a group before its parent."""
        limited = [name for name, control in self.controls.items() if has_limit(control)]
        limited.sort(key=lambda name: -len(self.lineage(name)))
        if not limited:
            return []
        lineages = [self.lineage(well.group) for well in self.wells]
        signs = np.array([direction(well) for well in self.wells])
        found = []
        for (role, sign), name in product((("producer", -1), ("injector", 1)), limited):
            control, uptime = self.controls[name], self.group_uptime(name)
            inside = np.array([name in lineage for lineage in lineages], dtype=bool)
            members = inside & (signs == sign)
            followers = members.copy()
            for well in np.flatnonzero(members):
                between = lineages[well][: lineages[well].index(name)]
                is_free = any(role in self.controls[group].independent for group in between)
                followers[well] = self.wells[well].follows_group and not is_free
            rate, voidage = (
                (control.injection, control.reservoir_injection)
                if sign > 0
                else (control.production, control.reservoir_production)
            )
            weights = sign * members.astype(float)
            if rate is not None:
                found.append(GroupTarget(sign, weights, followers, uptime * rate))
            if voidage is not None:
                found.append(GroupTarget(sign, weights, followers, uptime * voidage, True))
            if sign > 0 and control.reinjection is not None:
                produced = control.reinjection * (inside & (signs < 0))
                found.append(GroupTarget(sign, weights + produced, followers, 0.0))
        return found


def direction(control: WellControl) -> float:
    """1 for a well that injects, -1 for one that produces, and 0 for one that may do either."""
    return float(np.sign(control.rate)) if control.rate else _DIRECTIONS[control.role]


def has_limit(control: GroupControl) -> bool:
    return replace(control, time=0.0, uptime=1.0, parent=None, independent=()) != GroupControl()
