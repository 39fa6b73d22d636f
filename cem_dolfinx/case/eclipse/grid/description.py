"""What a deck says of its grid and rock, in SI units, and whether a box can stand for it."""

import json
from collections.abc import Sequence

import numpy as np

from cem_dolfinx.case import limits
from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.grid.corner_point import build_corner_point_grid
from cem_dolfinx.case.eclipse.grid.pillars import cell_sizes
from cem_dolfinx.case.eclipse.units import millidarcy
from cem_dolfinx.case.messages import format_shape, warn
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CornerPointGrid, Rock
from cem_dolfinx.flow.physics.hexahedra import Array

# Decks are written with few digits. Both tolerances are relative to a cell's size.
_ROUNDING = 1e-4
_GAP = 1e-2


class DeckGrid:
    """The grid of a deck whose every grid keyword is supported, harmless or ignored."""

    def __init__(self, deck: Deck, cells: tuple[int, ...] | None = None) -> None:
        self.deck = deck
        self.cells = deck.cells or cells or ()
        if not deck.places:
            raise InputError(f"{deck.path} has no grid or rock keywords")
        if len(self.cells) != 3:
            raise InputError(f"{deck.path} has no DIMENS; give three numbers as grid.cells")
        if cells not in (None, self.cells):
            raise InputError(f"{deck.path} has {format_shape(self.cells)} cells, unlike grid.cells")
        if deck.has("COORD"):
            limits.require_room_for_corners(self.cells)
        if unknown := [keyword for keyword in deck.places if keyword not in keywords.IN_A_GRID]:
            raise self.refusal("not supported", unknown)
        self.beyond_a_box = [keyword for keyword in deck.places if self._is_beyond_a_box(keyword)]

    def refusal(self, reason: str, found: Sequence[str], other_way: str = "") -> InputError:
        named = "; ".join(
            f"{keyword} ({keywords.MEANING.get(keyword, 'unknown')}) at {self.deck.places[keyword]}"
            for keyword in found
        )
        ignored = json.dumps([*self.deck.ignored, *found])
        return InputError(
            f"{reason}: {named}. {other_way}To go on without, set grid.ignore = {ignored}"
        )

    def has_even_sizes(self) -> bool:
        """Whether each of the cells' sizes varies along its own axis only."""
        return not any(self._uneven(axis).any() for axis in range(3))

    def spacing(self) -> tuple[Array, ...]:
        widths = []
        for axis in range(3):
            place, sizes = cell_sizes(self.deck, self.cells, axis)
            if (uneven := self._uneven(axis)).any():
                raise InputError(
                    f"{place} varies among the cells with {'IJK'[axis]} = {np.argmax(uneven) + 1}, "
                    'or is not positive, so this is no box; set solver.scheme = "two-point", '
                    "or give grid.cell_size in its place"
                )
            widths.append(np.moveaxis(sizes, axis, 0)[:, 0, 0])
        metres = self._metres()
        return tuple(along_axis * metres for along_axis in widths)

    def corner_point_grid(self, rock: Rock) -> tuple[CornerPointGrid, Rock]:
        return build_corner_point_grid(self.deck, self.cells, self._metres(), rock)

    def rock(self, keyword: str) -> Array | None:
        values = self._array(keyword)
        if values is None:
            return np.zeros(self.cells) if keyword == "PORO" and self.deck.has("PORV") else None
        if keyword == "ACTNUM":  # dual-porosity models write 2 and 3
            return np.where(values > 1, 1.0, values)
        if keyword == "PORO" and np.isnan(values).any() and not self.deck.writes_nan("PORO"):
            actnum = self._array("ACTNUM")
            if count := np.count_nonzero(np.isnan(values) & (actnum is None or actnum != 0)):
                warn(f"{self.deck.places['PORO']}: {count:,} cells get no PORO, and are inactive")
            values[np.isnan(values)] = 0.0
        # Only the net part of a cell stores fluid and carries it sideways.
        if keyword in ("PERMX", "PERMY", "PORO") and (net := self._array("NTG")) is not None:
            values *= net
        return values * millidarcy() if "PERM" in keyword else values

    def _metres(self) -> float:
        if self.deck.length_unit is None:
            warn(f"{self.deck.path} says neither METRIC nor FIELD; lengths are taken as metres")
        return si_factor(self.deck.length_unit or "m", Kind.LENGTH)

    def _array(self, keyword: str) -> Array | None:
        return self.deck.array(keyword, self.cells) if self.deck.has(keyword) else None

    def _uneven(self, axis: int) -> Array:
        """For each index along an axis, whether its cells fail to share one positive size."""
        _, sizes = cell_sizes(self.deck, self.cells, axis)
        rows = np.moveaxis(sizes, axis, 0).reshape(self.cells[axis], -1)
        even = np.isfinite(rows) & (rows > 0) & np.isclose(rows, rows[:, :1], _ROUNDING, atol=0)
        return np.asarray(~even.all(axis=1))

    def _is_beyond_a_box(self, keyword: str) -> bool:
        if keyword == "TOPS":
            return not self._is_level()
        if keyword in keywords.MULTIPLIERS:
            return bool(np.any(self.deck.array(keyword, self.cells) != 1))
        return keyword not in keywords.IN_A_BOX

    def _is_level(self) -> bool:
        """Whether the top is flat. As in OPM Flow, the lower layers' TOPS do not count."""
        tops = self.deck.array("TOPS", self.cells)
        surface = tops[:, :, :1]
        if not (self.deck.has("DZ") or self.deck.has("DZV")):
            return not np.ptp(surface) > 0
        _, thickness = cell_sizes(self.deck, self.cells, 2)
        if not (np.isfinite(thickness).all() and thickness.max() > 0):
            return not np.ptp(surface) > 0  # a bad DZ is reported as such, later
        slack = _GAP * thickness[thickness > 0].min()
        stacked = surface + np.cumsum(thickness, axis=2) - thickness
        if (np.abs(tops - stacked) > slack).any() and (np.abs(tops - surface) > slack).any():
            warn(
                f"{self.deck.places['TOPS']}: TOPS leaves gaps or overlaps between the layers; "
                "as in OPM Flow, only that of the top layer counts"
            )
        return not np.ptp(surface) > slack
