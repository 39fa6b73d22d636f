"""Where a deck's grid lies on the map."""

import numpy as np

from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import MapAxes


def map_axes(deck: Deck) -> MapAxes | None:
    if deck.map_points is None:
        return None
    unit = deck.map_unit or "m"  # as in OPM Flow, whatever the deck's units
    points = np.array(deck.map_points) * si_factor(unit, Kind.LENGTH)
    if points.shape != (6,) or not np.isfinite(points).all():
        raise InputError("MAPAXES needs six numbers")
    along_y, origin, along_x = points.reshape(3, 2)
    if np.linalg.det([along_x - origin, along_y - origin]) == 0:
        return None  # some programs write zeros where there is no map
    return MapAxes(tuple(points.tolist()), unit, deck.is_on_the_map)
