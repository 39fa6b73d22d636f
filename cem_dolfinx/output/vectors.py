"""A run's results under the names of Eclipse's summary vectors."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.case.eclipse.vectors import DeckVectors
from cem_dolfinx.flow.model import WellControl, cell_index
from cem_dolfinx.flow.physics.forcing import head_pressure
from cem_dolfinx.flow.physics.groups import GroupTree
from cem_dolfinx.output.fields import Floats
from cem_dolfinx.output.measures import BLOCK_AVERAGES, MODES, before
from cem_dolfinx.output.outcome import Outcome

type Quantity = Literal["pressure", "rate", "volume", "water", "number"]

# Of WMCTL. That of a surface rate depends on the phase.
_CODES = {"shut": 0, "stopped": 0, "reservoir rate": 5, "tubing": 6, "pressure": 7, "group": -1}
_RATE_CODES = {"W": 2, "G": 3}


class Vector(NamedTuple):
    keyword: str
    quantity: Quantity
    values: Floats  # in SI units, from time zero
    name: str = ""  # of a well or a group
    number: int = 0  # of a region or a cell


def written_keywords(phase: str, deck: DeckVectors) -> set[str]:
    flows = [f"{owner}{phase[0]}{flow}" for owner in "FGW" for flow in ("IR", "PR", "IT", "PT")]
    in_place = [f"{owner}{kind}IP" for owner in "FR" for kind in {phase[0], "W"}]
    averages = BLOCK_AVERAGES if deck.has_usual_averages else ()
    return {
        "FPR",
        "FPRP",
        "RPR",
        "RPRP",
        "BPR",
        "WBHP",
        "WTHP",
        "WMCTL",
        *flows,
        *in_place,
        *averages,
    }


def summary_vectors(outcome: Outcome, phase: str, deck: DeckVectors) -> Iterator[Vector]:
    model, letter = outcome.model, phase[0]
    for place, number in enumerate([0, *outcome.region_numbers.tolist()]):
        owner = "R" if number else "F"
        for keyword in ("PR", "PRP"):  # by the mobile phase's pores and by all: the same here
            yield Vector(owner + keyword, "pressure", outcome.mean_pressures[:, place], "", number)
        yield Vector(f"{owner}{letter}IP", "volume", outcome.in_place[:, place], "", number)
        if phase == "GAS":
            water = np.full(len(outcome.times), deck.idle_water * outcome.pore_volumes[0, place])
            yield Vector(f"{owner}WIP", "water", water, "", number)
    trees = [GroupTree(model, before(time)) for time in outcome.times]
    yield from _flows(outcome, f"F{letter}", "", slice(None))
    for group in model.groups:
        if group.name != "FIELD":
            shares = [[group.name in tree.lineage(c.group) for c in tree.wells] for tree in trees]
            uptimes = np.array([tree.group_uptime(group.name) for tree in trees])
            yield from _flows(outcome, f"G{letter}", group.name, slice(None), uptimes, shares)
    uptimes = np.array([tree.well_uptimes() for tree in trees])
    for number, well in enumerate(model.wells):
        own = slice(number, number + 1)
        yield from _flows(outcome, f"W{letter}", well.name, own, uptimes[:, number])
        controls = [tree.wells[number] for tree in trees]
        yield from _pressures(outcome, number, controls, uptimes[:, number], letter)
        for column, keyword in enumerate(BLOCK_AVERAGES if deck.has_usual_averages else ()):
            yield Vector(keyword, "pressure", outcome.block_pressures[:, number, column], well.name)
    for box, pressures in zip(model.probes.values(), outcome.probe_pressures.T, strict=True):
        cells = np.ravel_multi_index(cell_index(box, model.grid), model.grid.cells, order="F")
        if len(cells) == 1:
            yield Vector("BPR", "pressure", pressures, "", int(cells[0]) + 1)


def _flows(
    outcome: Outcome,
    stem: str,
    name: str,
    wells: slice,
    uptimes: Floats | float = 1.0,
    members: ArrayLike = True,
) -> Iterator[Vector]:
    """A rate is that at the step's end, for the time in which the well or the group runs."""
    for way, sign in (("I", 1), ("P", -1)):
        final, mean = (
            np.where(members, np.maximum(sign * rates[:, wells], 0), 0.0).sum(axis=1)
            for rates in (outcome.final_rates, outcome.well_rates)
        )
        yield Vector(f"{stem}{way}R", "rate", final / uptimes, name)
        yield Vector(f"{stem}{way}T", "volume", outcome.totals(mean), name)


def _pressures(
    outcome: Outcome, number: int, controls: Sequence[WellControl], uptimes: Floats, letter: str
) -> Iterator[Vector]:
    """Of a well, with its active control. As in other simulators, a shut well has zeros."""
    model, well = outcome.model, outcome.model.wells[number]
    rates, pressures = outcome.final_rates[:, number] / uptimes, outcome.well_pressures[:, number]
    codes, at_head = np.zeros((2, len(controls)))
    is_open = np.ones(len(controls), dtype=bool)
    for step, (control, mode) in enumerate(
        zip(controls, outcome.well_modes[:, number], strict=True)
    ):
        if not step or np.isnan(mode):  # at time zero, or from a checkpoint that had no modes
            is_open[step] = not (step and control.shut)
            continue
        word = MODES[int(mode)]
        is_open[step], codes[step] = word != "shut", _CODES.get(word, _RATE_CODES[letter])
        if is_open[step] and control.tubing is not None:
            at_head[step] = head_pressure(model, well, control, rates[step], pressures[step])
    yield Vector("WBHP", "pressure", np.where(is_open, pressures, 0.0), well.name)
    yield Vector("WTHP", "pressure", at_head, well.name)
    yield Vector("WMCTL", "number", codes, well.name)
