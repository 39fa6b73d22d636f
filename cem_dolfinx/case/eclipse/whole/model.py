"""A whole deck to a `FlowModel`."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.syntax import cell_index
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole import sections
from cem_dolfinx.case.eclipse.whole.aquifers import AquiferReader
from cem_dolfinx.case.eclipse.whole.boundaries import BoundaryReader
from cem_dolfinx.case.eclipse.whole.properties import Properties
from cem_dolfinx.case.eclipse.whole.schedule import ScheduleReader
from cem_dolfinx.case.eclipse.whole.steps import DEFAULT_START
from cem_dolfinx.case.messages import located
from cem_dolfinx.case.reservoir import deck_reservoir
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CellRange, FlowModel, Rock, Wording
from cem_dolfinx.flow.validation import initial_range


@dataclass(frozen=True)
class DeckConventions:
    """What results in Eclipse's formats must share with their deck."""

    start: datetime.datetime = DEFAULT_START
    unit_system: str = "METRIC"
    phase: sections.Phase = "WATER"


def read_whole_deck(deck: Deck) -> tuple[FlowModel, DeckConventions]:
    phase = sections.mobile_phase(deck)
    if deck.unit_system not in (None, "METRIC", "FIELD"):
        raise InputError(f"a whole deck must be in METRIC or FIELD units, not {deck.unit_system}")
    deck.unit_system = deck.unit_system or "METRIC"
    sections.refuse_unsupported(deck, phase)
    grid, rock = deck_reservoir(deck)
    properties = Properties(deck, phase, grid, rock)
    schedule = ScheduleReader(deck, phase, grid, rock, properties)
    fluid, rock = properties.fluid_and_rock()
    model = FlowModel(
        grid,
        rock,
        fluid,
        properties.initial_pressure(fluid),
        tuple(schedule.steps.sizes),
        wells=tuple(schedule.wells()),
        probes=dict(_block_pressures(deck, grid.cells, rock)),
        scheme="two-point",
        gravity=properties.gravity,
        step_limits=schedule.steps.limits,
        first_steps=schedule.steps.first_steps,
        groups=tuple(schedule.groups.groups()),
        wording=Wording(
            "PVDG" if phase == "GAS" else "the range taken for PVTW",
            "psi" if deck.unit_system == "FIELD" else "bar",
            Units.of(deck.unit_system).pressure,
        ),
    )
    if phase == "WATER":
        boundaries = BoundaryReader(deck, model, schedule.boundary_events)
        aquifers = tuple(AquiferReader(deck, model, properties).aquifers())
        outside = aquifers + tuple(boundaries.open_faces())
        model = replace(model, sources=tuple(boundaries.sources()), outside=outside)
    if phase == "GAS" and _may_leave_table(model):
        model = replace(model, fluid=replace(fluid, extrapolates=True))
    return model, DeckConventions(schedule.steps.start, deck.unit_system, phase)


def _may_leave_table(model: FlowModel) -> bool:
    """The rock's pressures stay between its first ones and those that its wells may have."""
    assert model.fluid.table is not None
    controls = [control for well in model.wells for control in well.controls if control.rate != 0]
    pressures = [control.pressure or control.pressure_limit or np.inf for control in controls]
    pressures += initial_range(model)
    return min(pressures) < model.fluid.table[0][0] or max(pressures) > model.fluid.table[-1][0]


def _block_pressures(
    deck: Deck, cells: tuple[int, ...], rock: Rock
) -> Iterator[tuple[str, CellRange]]:
    """The active cells of the summary's BPR, as probes."""
    for record in deck.records("BPR"):
        with located(f"{record.place}: BPR"):
            cell = cell_index(record.items(3), cells)
        if np.asarray(rock.active)[cell]:
            name = "BPR:" + ",".join(str(index + 1) for index in cell)
            yield name, tuple(slice(index, index + 1) for index in cell)
