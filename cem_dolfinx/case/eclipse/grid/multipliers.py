"""Transmissibility multipliers: of faces, of faults, and between regions."""

from collections.abc import Iterator
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.case.eclipse.deck import Deck, region_set
from cem_dolfinx.case.eclipse.edits import box_slices
from cem_dolfinx.case.eclipse.syntax import Record, finite_number, whole_number
from cem_dolfinx.case.messages import located, suggest, warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.physics.hexahedra import Array

NO_AXIS = -1  # of a connection that NNC gives
_NAME_LENGTH = 8
_FACES = {
    letter + sign: (axis % 3, int(sign == "-"))
    for axis, letter in enumerate("XYZIJK")
    for sign in ("", "+", "-")
}


def face_multipliers(deck: Deck, cells: tuple[int, ...]) -> Array:
    """Of shape `(3, 2, *cells)`: the axis, and then the face towards higher or lower indices."""
    multipliers = np.ones((3, 2, *cells))
    for axis, side in np.ndindex(3, 2):
        if deck.has(name := f"MULT{'XYZ'[axis]}{'-' * side}"):
            multipliers[axis, side] = deck.array(name, cells)
    factors = fault_factors(deck)
    for fault, face, box in fault_faces(deck, cells):
        multipliers[face][box] *= factors[fault]
    return multipliers


def fault_faces(
    deck: Deck, cells: tuple[int, ...]
) -> Iterator[tuple[str, tuple[int, int], tuple[slice, ...]]]:
    """For each record of FAULTS: the name, the axis and side of the face, and the cells."""
    names = _fault_names(deck)
    for record in deck.records("FAULTS"):
        with located(f"{record.place}: FAULTS"):
            fault, *bounds, face = record.items(8)
            box = box_slices(tuple(map(whole_number, bounds)), cells)
            if (face or "").upper() not in _FACES:
                raise InputError(f"expected a face such as X, Y- or K, got {face!r}")
        yield names[(fault or "")[:_NAME_LENGTH]], _FACES[(face or "").upper()], box


def _fault_names(deck: Deck) -> dict[str, str]:
    """Each fault's name as it is first written, by the part of it that simulators read."""
    names: dict[str, str] = {}
    for record in deck.records("FAULTS"):
        with located(f"{record.place}: FAULTS"):
            name = record.items(1)[0] or ""
        if (first := names.setdefault(name[:_NAME_LENGTH], name)) != name:
            warn(
                f"FAULTS: {name} is the same fault as {first}: as in other simulators, only the "
                f"first {_NAME_LENGTH} letters of a name count"
            )
    return names


def _faults_meant(pattern: str, names: dict[str, str]) -> list[str]:
    """As in OPM Flow, a pattern ends at its first star, and a name without a star is no pattern."""
    stem, star, rest = pattern.partition("*")
    if rest:
        warn(f"MULTFLT: as in OPM Flow, {pattern!r} is read as {stem + star!r}")
    stem = stem[:_NAME_LENGTH]
    if not star:
        return [names[stem]] if stem in names else []
    return [name for key, name in names.items() if fnmatchcase(key, stem.replace("[", "[[]") + "*")]


def fault_factors(deck: Deck) -> dict[str, float]:
    """The last factor within a section holds, and those of GRID and EDIT multiply."""
    names = _fault_names(deck)
    latest: dict[tuple[str, str], float] = {}
    for statement in deck.statements:
        for record in statement.records if statement.keyword == "MULTFLT" else ():
            with located(f"{record.place}: MULTFLT"):
                pattern, factor = record.items(2)
                if not (meant := _faults_meant(pattern or "", names)):
                    known = names.values()
                    advice = suggest(pattern or "", known) if known else "the deck has no FAULTS"
                    raise InputError(f"there is no fault {pattern!r}; {advice}")
                latest |= {(statement.section, name): multiplier(factor) for name in meant}
    return {
        name: latest.get(("GRID", name), 1) * latest.get(("EDIT", name), 1)
        for name in names.values()
    }


def multiplier(item: str | None) -> float:
    if (value := finite_number(item or "1")) < 0:
        raise InputError(f"{item} is negative")
    return value


def region_labels(deck: Deck, cells: tuple[int, ...], name: str) -> Array:
    if name != "MULTNUM" and not deck.has(name):
        raise InputError(f"the deck has no {name}")
    return deck.array(name, cells)


def region_multipliers(
    deck: Deck,
    cells: tuple[int, ...],
    pairs: NDArray[np.int64],
    axes: NDArray[np.int64],
    neighbours: NDArray[np.bool_],
) -> Array:
    """MULTREGT's factor on each connection. `neighbours` marks those whose indices are adjacent.

    Of the records for one pair of regions, the last holds. One from a region to itself applies to
    every connection of that region's cells, besides.
    """
    between, within = np.ones((3, len(pairs))), {}
    sets: dict[str, tuple[int, Array]] = {}
    name = "MULTNUM"
    for record in deck.records("MULTREGT"):
        with located(f"{record.place}: MULTREGT"):
            first, second, *_, letter = record.items(6)
            name = region_set(letter) if letter else name
            if not deck.has(name):
                raise InputError(f"the deck has no {name}; item 6, M, F or O, chooses the regions")
            if name not in sets:
                sets[name] = len(sets), region_labels(deck, cells, name).ravel()[pairs]
            row, labels = sets[name]
            factors = _factors(record, axes, neighbours)
            one, other = (_in_region(labels, item) for item in (first, second))
        if first == second and first is not None and not first.startswith("-"):
            within[name, first] = np.where(one.any(axis=1), factors, 1.0)
        else:
            chosen = (one & other[:, ::-1]).any(axis=1) & (labels[:, 0] != labels[:, 1])
            between[row, chosen] = factors[chosen]
    return np.asarray(np.prod([*between, *within.values()], axis=0))


def _in_region(labels: Array, item: str | None) -> NDArray[np.bool_]:
    if item is None or item.startswith("-"):
        return np.ones(labels.shape, dtype=bool)
    return np.asarray(labels == whole_number(item, 0))


def _factors(record: Record, axes: NDArray[np.int64], neighbours: NDArray[np.bool_]) -> Array:
    _, _, factor, given_axes, given_kinds = record.items(5)
    directions, kinds = (given_axes or "XYZ").upper(), (given_kinds or "ALL").upper()
    if set(directions) - set("XYZ") or kinds not in ("ALL", "NNC", "NONNC", "NOAQUNNC"):
        raise InputError(
            f"expected directions such as XY and ALL, NNC or NONNC: {directions} {kinds}"
        )
    applies = np.isin(axes, [NO_AXIS, *map("XYZ".index, directions)])
    if kinds in ("NNC", "NONNC"):
        applies &= neighbours == (kinds == "NONNC")
    return np.where(applies, multiplier(factor), 1.0)
