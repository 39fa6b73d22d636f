"""The grid and rock of a Cartesian deck, in SI units."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.messages import format_shape, warn
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.errors import InputError

_SUPPORTED = keywords.ROCK | keywords.GEOMETRY | keywords.AXIS_WIDTHS | keywords.REGIONS
_SUPPORTED |= keywords.UNUSED_ARRAYS
# Decks are written with few digits. Both tolerances are relative to a cell's size.
_ROUNDING = 1e-4
_GAP = 1e-2


class CartesianDeck:
    """A deck whose every keyword is supported, harmless, or named in `ignore`."""

    def __init__(self, path: Path, cells: tuple[int, ...] | None, ignore: Sequence[str]) -> None:
        self._ignored = [name.strip().upper() for name in ignore]
        self._deck = Deck(path, ignored=self._ignored)
        self.cells = self._deck.cells or cells or ()
        if not self._deck.places:
            raise InputError(f"{path} has no grid or rock keywords")
        if len(self.cells) != 3:
            raise InputError(f"{path} has no DIMENS; give three numbers as grid.cells")
        if cells not in (None, self.cells):
            raise InputError(f"{path} has {format_shape(self.cells)} cells, unlike grid.cells")
        self._refuse_unsupported()

    def spacing(self) -> tuple[NDArray[np.float64], ...]:
        widths = [self._widths(axis) for axis in range(3)]
        if self._deck.length_unit is None:
            warn(f"{self._deck.path} says neither METRIC nor FIELD; lengths are taken as metres")
        metres = si_factor(self._deck.length_unit or "m", Kind.LENGTH)
        return tuple(along_axis * metres for along_axis in widths)

    def rock(self, keyword: str) -> NDArray[np.float64] | None:
        values = self._array(keyword)
        if values is None:
            return None
        if keyword == "ACTNUM":  # dual-porosity models write 2 and 3
            return np.where(values > 1, 1.0, values)
        if keyword == "PORO" and np.isnan(values).any() and not self._deck.writes_nan("PORO"):
            actnum = self._array("ACTNUM")
            if count := np.count_nonzero(np.isnan(values) & (actnum is None or actnum != 0)):
                warn(f"{self._deck.places['PORO']}: {count:,} cells get no PORO, and are inactive")
            values[np.isnan(values)] = 0.0
        # Only the net part of a cell stores fluid and carries it sideways.
        if keyword in ("PERMX", "PERMY", "PORO") and (net := self._array("NTG")) is not None:
            values *= net
        return values * si_factor("mD", Kind.PERMEABILITY) if "PERM" in keyword else values

    def _array(self, keyword: str) -> NDArray[np.float64] | None:
        return self._deck.array(keyword, self.cells) if self._deck.has(keyword) else None

    def _widths(self, axis: int) -> NDArray[np.float64]:
        keyword = f"D{'XYZ'[axis]}"
        if (by_cell := self._array(keyword)) is not None:
            sizes = np.moveaxis(by_cell, axis, 0).reshape(self.cells[axis], -1)
        elif self._deck.has(f"{keyword}V"):
            keyword += "V"
            sizes = self._deck.listed(keyword, self.cells[axis])[:, np.newaxis]
        else:
            raise InputError(f"{self._deck.path} has no {keyword}; give grid.cell_size")
        place = f"{self._deck.places[keyword]}: {keyword}"
        for fault, bad in (
            ("is not a positive number", ~(np.isfinite(sizes) & (sizes > 0))),
            ("varies among the cells", ~np.isclose(sizes, sizes[:, :1], rtol=_ROUNDING, atol=0)),
        ):
            if bad.any():
                raise InputError(
                    f"{place} {fault} with {'IJK'[axis]} = {np.argmax(bad.any(axis=1)) + 1}, "
                    "so this is no Cartesian grid; give grid.cell_size in its place"
                )
        return sizes[:, 0]

    def _refuse_unsupported(self) -> None:
        found = [keyword for keyword in self._deck.places if self._changes_the_answer(keyword)]
        if found:
            named = "; ".join(
                f"{keyword} ({keywords.MEANING.get(keyword, 'unknown')}) at "
                f"{self._deck.places[keyword]}"
                for keyword in found
            )
            raise InputError(
                f"not supported: {named}. To go on without, "
                f"set grid.ignore = {json.dumps(self._ignored + found)}"
            )

    def _changes_the_answer(self, keyword: str) -> bool:
        if keyword == "TOPS":
            return not self._is_level()
        if keyword in keywords.MULTIPLIERS:
            return bool(np.any(self._deck.array(keyword, self.cells) != 1))
        return keyword not in _SUPPORTED

    def _is_level(self) -> bool:
        """Whether the top is flat. As in OPM Flow, the lower layers' TOPS do not count."""
        tops = self._deck.array("TOPS", self.cells)
        surface = tops[:, :, :1]
        thickness = self._array("DZ")
        if thickness is None and self._deck.has("DZV"):
            thickness = np.broadcast_to(self._deck.listed("DZV", self.cells[2]), self.cells)
        if thickness is None or not (np.isfinite(thickness) & (thickness > 0)).all():
            return not np.ptp(surface) > 0  # a bad DZ is reported as such, later
        slack = _GAP * thickness.min()
        stacked = surface + np.cumsum(thickness, axis=2) - thickness
        if (np.abs(tops - stacked) > slack).any() and (np.abs(tops - surface) > slack).any():
            warn(
                f"{self._deck.places['TOPS']}: TOPS leaves gaps or overlaps between the layers; "
                "as in OPM Flow, only that of the top layer counts"
            )
        return not np.ptp(surface) > slack
