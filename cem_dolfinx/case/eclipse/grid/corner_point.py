"""A deck's `CornerPointGrid`: its geometry, its pore volumes and its connections."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.deck import IN_EDIT, Deck, region_set
from cem_dolfinx.case.eclipse.grid import pillars
from cem_dolfinx.case.eclipse.grid.connections import ConnectionBuilder
from cem_dolfinx.case.eclipse.grid.contacts import Dropped
from cem_dolfinx.case.eclipse.grid.multipliers import multiplier, region_labels
from cem_dolfinx.case.eclipse.grid.placement import map_axes
from cem_dolfinx.case.eclipse.syntax import whole_number
from cem_dolfinx.case.eclipse.units import Units, millidarcy
from cem_dolfinx.case.messages import located, warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CornerPointGrid, Rock
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.hexahedra import Array


def build_corner_point_grid(
    deck: Deck, cells: tuple[int, ...], metres: float, rock: Rock
) -> tuple[CornerPointGrid, Rock]:
    """The grid, and the rock without the cells that have too little pore volume."""
    for statement in deck.statements:
        if statement.keyword == "OLDTRAN":
            warn(f"{statement.place}: OLDTRAN is passed over: transmissibilities are NEWTRAN's")
    given = np.broadcast_to(rock.active, cells).astype(bool)
    lines = pillars.read_pillars(deck, cells, metres)
    with located(deck.places.get("ZCORN", deck.path)):
        lines = pillars.in_order(lines, given)
    corners = lines.corners()
    with located(deck.places.get("COORD", deck.path)):
        pillars.refuse_crossed_pillars(corners, given)
    volumes = hexahedra.volumes(corners)
    pores = _pore_volumes(deck, np.where(given, volumes * rock.porosity, 0.0), given)
    least, flat = _least_pore_volume(deck, cells), volumes <= 1e-12 * volumes[given].max()
    sound = given & (pores > 0) & ~flat
    active = sound & (pores >= least)
    if not active.any():
        raise InputError("no active cell has a pore volume above MINPV")

    permeability = np.array([np.broadcast_to(rock.permeability_along(a), cells) for a in range(3)])
    if vertical := next((name for name in ("PERMZ", "PERMX") if deck.has(name)), None):
        bridged = np.nan_to_num(deck.array(vertical, cells)) * millidarcy()
        permeability[2] = np.where(rock.active, permeability[2], bridged)
    builder = ConnectionBuilder(deck, corners, active, permeability)
    built = builder.build(lines, Dropped(sound & ~active, given & flat & (least == 0)))

    with np.errstate(divide="ignore", invalid="ignore"):
        porosity = np.where(
            np.greater(rock.porosity, 0), rock.porosity, np.fmin(pores / volumes, 1)
        )
        factors = np.where(active, pores / (volumes * porosity), 1.0)
    sizes = hexahedra.extents(corners)[active].mean(axis=0)
    grid = CornerPointGrid(
        tuple(np.full(count, size) for count, size in zip(cells, sizes, strict=True)),
        corners=corners,
        pillars=lines.ends(),
        volumes=volumes,
        pore_multipliers=factors,
        regions=_regions(deck, cells),
        map_axes=map_axes(deck),
        net_to_gross=deck.array("NTG", cells) if deck.has("NTG") else None,
        **built._asdict(),
    )
    return grid, replace(rock, active=active, porosity=np.where(active, porosity, 0.0))


def _regions(deck: Deck, cells: tuple[int, ...]) -> dict[str, NDArray[np.int32]]:
    """As in OPM Flow, a cell that is given no region is in the first."""
    regions = {}
    for name in filter(keywords.is_region, deck.array_names()):
        try:
            labels = np.nan_to_num(deck.array(name, cells), nan=1.0)
            if (labels != np.clip(labels.round(), 0, np.iinfo(np.int32).max)).any():
                raise InputError("its values are not whole numbers from 0 up")
            regions[name] = labels.astype(np.int32)
        except InputError as error:  # whatever needs the array for the flow refuses it
            warn(f"{name} is left out: {error}")
    return regions


def _pore_volumes(deck: Deck, pores: Array, active: NDArray[np.bool_]) -> Array:
    cells, unit = active.shape, Units.of(deck.unit_system).volume
    pores = pores * deck.edited("MULTPV", cells)
    latest = {}
    for record in deck.records("MULTREGP"):
        with located(f"{record.place}: MULTREGP"):
            number, factor, letter = record.items(3)
            labels = region_labels(deck, cells, region_set(letter or "M"))
            if number is not None and not number.startswith(("-", "0")):
                latest[number] = labels == whole_number(number), multiplier(factor)
    for chosen, scale in latest.values():
        pores[chosen] *= scale
    pores = (
        unit
        * deck.edited("PORV", cells, PORV=pores / unit)
        * deck.edited("MULTPV" + IN_EDIT, cells)
    )
    if (bad := active & ~(np.isfinite(pores) & (pores >= 0))).any():
        cell = tuple(int(index) + 1 for index in np.argwhere(bad)[0])
        raise InputError(f"PORV or MULTPV is negative or not a number in cell {cell}")
    return np.where(active, pores, 0.0)


def _least_pore_volume(deck: Deck, cells: tuple[int, ...]) -> Array:
    least = 0.0
    for record in deck.records("MINPV", "MINPORV"):
        with located(f"{record.place}: MINPV"):
            least = multiplier(record.items(1)[0] or "1e-6")
    return (
        deck.edited("MINPVV", cells, MINPVV=np.full(cells, least))
        * Units.of(deck.unit_system).volume
    )
