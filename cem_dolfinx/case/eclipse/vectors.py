"""What a deck's SUMMARY asks for, and what else its results need from the deck."""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.whole.model import DeckConventions
from cem_dolfinx.case.eclipse.whole.properties import Properties
from cem_dolfinx.flow.model import CornerPointGrid, FlowModel
from cem_dolfinx.flow.physics.hydrostatics import density_at

_NO_VECTORS = keywords.names("RUNSUM EXCEL SEPARATE NARROW LOTUS DATE TIME NOSUMLGR")


@dataclass(frozen=True)
class DeckVectors:
    requests: tuple[str, ...] = ()
    idle_water: float = 0.0  # at the surface, for a unit of the model's pore volume
    pore_share: float = 1.0  # the model's pore volumes over the deck's
    has_usual_averages: bool = True  # for WBP9 and its like


def read_vectors(deck: Deck, model: FlowModel, conventions: DeckConventions) -> DeckVectors:
    given = {statement.keyword for statement in deck.statements}
    requests = tuple(dict.fromkeys(name for name in deck.requests if name not in _NO_VECTORS))
    is_usual = not given & {"WPAVE", "WWPAVE", "WPAVEDEP"}
    if conventions.phase != "GAS":
        return DeckVectors(requests, has_usual_averages=is_usual)
    assert isinstance(model.grid, CornerPointGrid)
    properties = Properties(deck, "GAS", model.grid, model.rock)
    share = float(np.sum(properties.fluid_and_rock()[1].porosity) / np.sum(model.rock.porosity))
    if not properties.has_idle_water:
        return DeckVectors(requests, 0.0, share, is_usual)
    saturation, water = properties.idle_water[0], properties.water(None)
    shrinkage = density_at(water, model.fluid.reference_pressure) / (
        water.reference_density * water.volume_factor
    )
    return DeckVectors(requests, float(shrinkage) * saturation / (1 - saturation), share, is_usual)
