"""Online enrichment: functions that join the space within a step, and what is kept of them."""

from collections.abc import Sequence

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.coarse.galerkin import AddedFunctions, GalerkinSpace

_NEW, _KEPT = "online local", "online kept"
_MOST_NEW = 800  # functions of one step before they are folded into one
_MOST_MARKED = 2000


def mark(squares: Floats, bulk: float) -> Mask:
    """The fewest indicators that hold the part `bulk` of the squared estimate."""
    order = np.argsort(-squares, kind="stable")
    count = np.searchsorted(np.cumsum(squares[order]), bulk * squares.sum()) + 1
    marked = np.zeros(len(squares), dtype=bool)
    marked[order[: count if bulk < 1 else None][:_MOST_MARKED]] = True
    return marked & (squares > 0)


def is_online(group: AddedFunctions) -> bool:
    return group.key in (_NEW, _KEPT)


class Enrichment:
    """Grows a space within a step and prunes it afterwards. Everything is collective.

    Methods take the solution's coordinates, and return them for the changed space.
    """

    def __init__(self, galerkin: GalerkinSpace, most_kept: int) -> None:
        """`most_kept` functions outlive their step."""
        self._galerkin, self._most_kept = galerkin, most_kept

    def add(self, x: Floats, functions: Sequence[BlockFunctions], amount: float) -> Floats:
        count = sum(each.count for each in functions)
        present = sum(group.functions.count for group in self._groups(_NEW))
        if present + count > _MOST_NEW and present > 1:
            x = self._fold(x, _NEW, self._groups(_NEW), self._groups(_NEW))
        self._galerkin.add([AddedFunctions(_NEW, each) for each in functions])
        return np.concatenate([x, np.full(count, amount)])

    def end_step(self, x: Floats) -> Floats:
        """Keep only what the step used: the whole online part of its solution, as one function.

        The newest such function holds all that earlier steps found, so the oldest can go.
        """
        new, kept = self._groups(_NEW), self._groups(_KEPT)
        if not new:
            return x
        oldest = kept[: max(len(kept) + 1 - self._most_kept, 0)]
        return self._fold(x, _KEPT, new + kept, new + oldest)

    def kept_fields(self) -> Floats:
        """The kept functions' owned values, in columns."""
        layout, kept = self._galerkin.layout, self._groups(_KEPT)
        fields = np.zeros((len(kept), layout.size))
        for field, group in zip(fields, kept, strict=True):
            group.functions.add_to(field, np.ones(1))
        return layout.field_to_mesh(fields.T)

    def restore(self, x: Floats, fields: Floats) -> Floats:
        """Add the result of `kept_fields` to a space that has no online functions yet."""
        layout = self._galerkin.layout
        each = (BlockFunctions.from_fields(layout, layout.to_blocks(f)[:, None]) for f in fields.T)
        self._galerkin.add([AddedFunctions(_KEPT, functions) for functions in each])
        return np.concatenate([x, np.zeros(fields.shape[1])])

    def _groups(self, key: str) -> list[AddedFunctions]:
        return [group for group in self._galerkin.groups if group.key == key]

    def _fold(
        self, x: Floats, key: str, used: list[AddedFunctions], dropped: list[AddedFunctions]
    ) -> Floats:
        galerkin, part = self._galerkin, np.zeros(len(x))
        for group, (_, span) in zip(galerkin.groups, galerkin.parts[1:], strict=True):
            if group in used:
                part[span] = x[span]
        remaining = galerkin.fold(key, part, lambda group: group in dropped)
        return np.append((x - part)[remaining], 1.0)
