"""The connections of a corner-point grid, after all that its deck does to them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.grid import contacts, multipliers
from cem_dolfinx.case.eclipse.grid.contacts import Dropped, Pairs, Pinch
from cem_dolfinx.case.eclipse.grid.pillars import Pillars
from cem_dolfinx.case.eclipse.syntax import cell_index, choice, finite_number
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.messages import located, warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import Connections
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.flow.physics.hexahedra import Array
from cem_dolfinx.flow.physics.network import in_series, transmissibilities

_TRAN = ("TRANX", "TRANY", "TRANZ")
_LEAST_NON_NEIGHBOUR = 1e-6  # in the deck's units: weaker ones are dropped, as simulators do


class Built(NamedTuple):
    """See `CornerPointGrid`."""

    connections: Connections
    faults: dict[str, NDArray[np.int64]]
    following_rock: Connections | None


class ConnectionBuilder:
    """`permeability` has the shape `(3, *cells)`. PINCH may need it in inactive cells too."""

    def __init__(
        self, deck: Deck, corners: Array, active: NDArray[np.bool_], permeability: Array
    ) -> None:
        self._deck, self._corners, self._active = deck, corners, active
        self._permeability = permeability
        self._units = Units.of(deck.unit_system)
        self._multipliers = multipliers.face_multipliers(deck, active.shape).reshape(3, 2, -1)
        self._pinch = _read_pinch(deck, self._units)
        self._replaced: list[Pairs] = []  # whose transmissibility the deck gives outright
        self._multiplied: list[Connections] = []  # by EDIT: as halves, less what is in `fixed`

    def build(self, pillars: Pillars, dropped: Dropped) -> Built:
        parts = [self._lateral(pillars, 0), self._lateral(pillars, 1), self._vertical(dropped)]
        found = _joined(parts)
        faulted = self._faulted(found)
        factors = self._between_regions(found.pairs, found.axes, self._adjacent(found.pairs))
        _scale(found, np.s_[:], factors)
        if edited := [axis for axis, name in enumerate(_TRAN) if self._deck.has(name)]:
            start = self._by_cell(found)
            for axis in edited:
                self._edit_transmissibilities(found, axis, start)
        found = self._with_listed(found)
        unit = self._units.transmissibility
        strong = transmissibilities(found, self._permeability) >= _LEAST_NON_NEIGHBOUR * unit
        allowed = all(statement.keyword != "NONNC" for statement in self._deck.statements)
        kept = self._adjacent(found.pairs) | (strong & allowed)
        found = Connections(*(array[kept] for array in vars(found).values()))
        if not faulted and not self._multiplied:
            return Built(found, {}, None)
        rows = _RowFinder(found.pairs, self._active.size)
        replaced = np.zeros(len(found.pairs), dtype=bool)
        for pairs in self._replaced:
            replaced[rows(pairs)] = True
        faults = {name: (at := rows(pairs))[~replaced[at]] for name, pairs in faulted.items()}
        if not self._multiplied:
            return Built(found, faults, None)
        following = _joined([found])
        for part in self._multiplied:
            following.halves[rows(part.pairs)] = part.halves
            following.fixed[rows(part.pairs)] += part.fixed
        return Built(found, faults, following)

    def _faulted(self, found: Connections) -> dict[str, Pairs]:
        """The pairs of cells across each fault, once for each of its faces between them."""
        shape = self._active.shape
        faces: dict[str, list[NDArray[np.int64]]] = {}
        numbers = np.arange(6 * self._active.size).reshape(3, 2, *shape)
        for name, face, box in multipliers.fault_faces(self._deck, shape):
            faces.setdefault(name, []).append(numbers[face][box].ravel())
        if not faces:
            return {}
        crossed = numbers.reshape(3, 2, -1)[found.axes[:, np.newaxis], [0, 1], found.pairs].ravel()
        order = np.argsort(crossed, kind="stable")
        crossed, pairs = crossed[order], {}
        for name, parts in faces.items():
            own = np.concatenate(parts)
            start, stop = (np.searchsorted(crossed, own, side) for side in ("left", "right"))
            pairs[name] = found.pairs[order[_ranges(start, stop - start)] // 2]
        return pairs

    def _lateral(self, pillars: Pillars, axis: int) -> Connections:
        pairs, areas = contacts.lateral_contacts(pillars, self._active, axis)
        found = self._through(pairs, areas, axis)
        _scale(found, np.s_[:], self._of_faces(pairs, axis))
        return found

    def _vertical(self, dropped: Dropped) -> Connections:
        pinch = self._pinch
        pairs = contacts.vertical_contacts(self._corners, self._active, dropped, pinch)
        bottoms = hexahedra.area_vectors(hexahedra.face(self._corners, 2, 1)).reshape(-1, 3)
        found = self._through(pairs, bottoms[pairs[:, 0]], 2)
        factors = self._of_faces(pairs, 2)
        bridges = np.flatnonzero(pairs[:, 1] > pairs[:, 0] + 1)
        if pinch and len(bridges) and (pinch.through_all_cells or pinch.least_multiplier):
            # Every face on the way down, the bridges' one after the other.
            counts = pairs[bridges, 1] - pairs[bridges, 0]
            starts = np.cumsum(counts) - counts
            upper = _ranges(pairs[bridges, 0], counts)
            faces = np.stack([upper, upper + 1], axis=1)
            factors[bridges] = np.minimum.reduceat(self._of_faces(faces, 2), starts)
            if pinch.through_all_cells:
                halves = self._through(faces, bottoms[upper], 2).halves
                with np.errstate(divide="ignore", invalid="ignore"):
                    halves = np.nan_to_num(
                        halves * self._permeability[2].ravel()[faces], posinf=np.inf
                    )
                    each = np.nan_to_num(
                        in_series(halves) * self._of_faces(faces, 2), posinf=np.inf
                    )
                    _assign(found, bridges, 1 / np.add.reduceat(1 / each, starts))
                factors[bridges] = 1.0
        _scale(found, np.s_[:], factors)
        return found

    def _through(self, pairs: Pairs, areas: Array, axis: int) -> Connections:
        to_faces = hexahedra.half_axes(self._corners, axis).reshape(-1, 3)[pairs]
        halves = hexahedra.area_over_distance(areas[:, np.newaxis], to_faces)
        return Connections(pairs, np.full(len(pairs), axis), halves, np.zeros(len(pairs)))

    def _of_faces(self, pairs: Pairs, axis: int) -> Array:
        factors: Array = self._multipliers[axis, [0, 1], pairs]
        if not (sound := np.isfinite(factors) & (factors >= 0)).all():
            cell = np.unravel_index(pairs[~sound][0], self._active.shape)
            raise InputError(
                f"MULT{'XYZ'[axis]} is negative or not a number in cell "
                f"{tuple(int(index) + 1 for index in cell)}"
            )
        return np.asarray(factors.prod(axis=1))

    def _between_regions(
        self, pairs: Pairs, axes: NDArray[np.int64], adjacent: NDArray[np.bool_]
    ) -> Array:
        return multipliers.region_multipliers(self._deck, self._active.shape, pairs, axes, adjacent)

    def _adjacent(self, pairs: Pairs) -> NDArray[np.bool_]:
        indices = np.unravel_index(pairs, self._active.shape)
        return np.asarray(sum(np.abs(along[:, 1] - along[:, 0]) for along in indices) == 1)

    def _by_cell(self, found: Connections) -> dict[str, Array]:
        """TRANX, TRANY and TRANZ, in the deck's units."""
        chosen, arrays = self._adjacent(found.pairs), np.zeros((3, self._active.size))
        values = transmissibilities(found, self._permeability) / self._units.transmissibility
        arrays[found.axes[chosen], found.pairs[chosen, 0]] = values[chosen]
        return dict(zip(_TRAN, arrays.reshape(3, *self._active.shape), strict=True))

    def _edit_transmissibilities(
        self, found: Connections, axis: int, start: dict[str, Array]
    ) -> None:
        name, cells = _TRAN[axis], self._active.shape
        if any(self._deck.copies(other, name) for other in _TRAN):
            warn(f"{self._deck.places[name]}: COPY sets {name}; OPM Flow passes such a copy over")
        if axis == 2 and self._pinch and self._pinch.through_all_cells:
            raise InputError(f"{self._deck.places[name]}: TRANZ with PINCH's ALL is not supported")
        chosen = np.flatnonzero((found.axes == axis) & self._adjacent(found.pairs))
        owners, unit = found.pairs[chosen, 0], self._units.transmissibility
        before = start[name].ravel()
        after, doubled = (
            self._deck.edited(name, cells, **start | {name: factor * start[name]}).ravel()[owners]
            for factor in (1, 2)
        )
        if not (np.isfinite(after) & (after >= 0)).all():
            raise InputError(f"{self._deck.places[name]}: {name} is negative or not a number")
        changed = after != before[owners]
        self._replaced.append(found.pairs[chosen[(doubled == after) & (after > 0)]])
        if (multiplied := changed & (doubled == 2 * after) & (before[owners] > 0)).any():
            rows, factors = chosen[multiplied], after[multiplied] / before[owners][multiplied]
            halves = found.halves[rows] * factors[:, np.newaxis]
            moved = -after[multiplied] * unit
            self._multiplied.append(Connections(found.pairs[rows], found.axes[rows], halves, moved))
        _assign(found, chosen[changed], after[changed] * unit)

    def _with_listed(self, found: Connections) -> Connections:
        """After NNC, which adds to a connection, EDITNNC, which scales it, and EDITNNCR."""
        unit = self._units.transmissibility
        pairs, values = self._listed("NNC")
        added = Connections(
            pairs, np.zeros(len(pairs), np.int64), np.zeros(pairs.shape), values * unit
        )
        found = _joined([found, added])
        if not len(pairs) and not self._deck.records("EDITNNC", "EDITNNCR"):
            return found
        keys = found.pairs @ [self._active.size, 1]
        keys, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        fixed = np.bincount(inverse, found.fixed).astype(float)
        found = Connections(found.pairs[first], found.axes[first], found.halves[first], fixed)
        for keyword in ("EDITNNC", "EDITNNCR"):
            pairs, values = self._listed(keyword)
            wanted = pairs @ [self._active.size, 1]
            places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            exists = (keys[places] == wanted) & ~self._adjacent(pairs)
            if missing := np.count_nonzero(~exists):
                warn(f"{keyword}: {missing:,} of its records name no non-neighbour connection")
            if keyword == "EDITNNCR":
                self._replaced.append(pairs[exists])
            for place, value in zip(places[exists], values[exists], strict=True):
                if keyword == "EDITNNC":
                    _scale(found, place, value)
                else:
                    _assign(found, place, value * unit)
        return found

    def _listed(self, keyword: str) -> tuple[Pairs, Array]:
        """The records that join two active cells. MULTREGT acts on their transmissibilities."""
        records = self._deck.records(keyword)
        pairs, values = np.zeros((len(records), 2), np.int64), np.zeros(len(records))
        for number, record in enumerate(records):
            with located(f"{record.place}: {keyword}"):
                items = record.items(7)
                ends = [
                    cell_index(items[start : start + 3], self._active.shape) for start in (0, 3)
                ]
                pairs[number] = sorted(np.ravel_multi_index(np.transpose(ends), self._active.shape))
                default = "1" if keyword == "EDITNNC" else "0"
                values[number] = multipliers.multiplier(items[6] or default)
        kept = self._active.ravel()[pairs].all(axis=1) & (pairs[:, 0] != pairs[:, 1])
        pairs, values = pairs[kept], values[kept]
        if keyword != "EDITNNC" and len(pairs):
            kinds = np.full(len(pairs), multipliers.NO_AXIS), np.zeros(len(pairs), dtype=bool)
            values *= self._between_regions(pairs, *kinds)
        return pairs, values


class _RowFinder:
    """The rows that hold some pairs of cells. A pair without a row is left out."""

    def __init__(self, pairs: Pairs, cells: int) -> None:
        self._weights = [cells, 1]
        self._order = np.argsort(pairs @ self._weights)
        self._keys = np.append((pairs @ self._weights)[self._order], -1)

    def __call__(self, pairs: Pairs) -> NDArray[np.int64]:
        wanted = pairs @ self._weights
        places = np.searchsorted(self._keys[:-1], wanted)
        return np.asarray(self._order[places[self._keys[places] == wanted]])


def _ranges(starts: NDArray[np.int64], counts: NDArray[np.int64]) -> NDArray[np.int64]:
    """Runs of consecutive numbers, one after the other."""
    offsets = np.repeat(starts + counts - np.cumsum(counts), counts)
    return np.asarray(np.arange(counts.sum()) + offsets)


def _joined(parts: list[Connections]) -> Connections:
    return Connections(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def _scale(found: Connections, chosen: Any, factors: Array | float) -> None:
    found.halves[chosen] *= np.asarray(factors)[..., np.newaxis]
    found.fixed[chosen] *= factors


def _assign(found: Connections, chosen: Any, values: Array | float) -> None:
    found.halves[chosen] = 0.0
    found.fixed[chosen] = values


def _read_pinch(deck: Deck, units: Units) -> Pinch | None:
    if not (records := deck.records("PINCH")):
        return None
    with located(f"{records[-1].place}: PINCH"):
        thickness, control, gap, cells, multiplier = records[-1].items(5)
        return Pinch(
            finite_number(thickness) * units.length if thickness else 1e-3,
            choice(control, "GAP", "NOGAP") == "GAP",
            finite_number(gap) * units.length if gap else np.inf,
            choice(cells, "TOPBOT", "ALL") == "ALL",
            choice(multiplier, "TOP", "ALL") == "ALL",
        )
