"""Online enrichment: add the local solutions of the neighbourhoods with the largest residuals."""

import numpy as np

from cem_dolfinx.accuracy.estimator import Estimator, Responses
from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.blocks.functions import BlockFunctions, collect_patch_functions
from cem_dolfinx.blocks.halo import Patch
from cem_dolfinx.coarse.galerkin import AddedFunctions, GalerkinSpace

_LOCAL, _KEPT = "online local", "online kept"
_MOST_KEPT = 24  # functions that outlive their step
_MOST_LOCAL = 800  # functions of one step before they are folded into one
_MOST_MARKED = 2000


def mark(squares: Floats, bulk: float) -> Mask:
    """The fewest indicators that hold the part `bulk` of the squared estimate."""
    order = np.argsort(-squares, kind="stable")
    count = np.searchsorted(np.cumsum(squares[order]), bulk * squares.sum()) + 1
    marked = np.zeros(len(squares), dtype=bool)
    marked[order[: count if bulk < 1 else None][:_MOST_MARKED]] = True
    return marked & (squares > 0)


def online_functions(galerkin: GalerkinSpace) -> list[AddedFunctions]:
    return [group for group in galerkin.groups if group.key in (_LOCAL, _KEPT)]


def set_online_functions(galerkin: GalerkinSpace, groups: list[AddedFunctions]) -> None:
    galerkin.remove(lambda group: group.key in (_LOCAL, _KEPT))
    galerkin.add(groups)


class Enrichment:
    """Grows a space within a step and prunes it afterwards. Everything is collective.

    Methods take the solution's coordinates, and return them for the changed space.
    """

    def __init__(self, galerkin: GalerkinSpace) -> None:
        self._galerkin = galerkin

    def add(self, x: Floats, estimator: Estimator, responses: Responses, marked: Mask) -> Floats:
        """Add the marked ones of the estimator's solutions, each with unit energy."""
        if self._count(_LOCAL) + marked.sum() > _MOST_LOCAL and self._count(_LOCAL) > 1:
            x = self._fold(x, _LOCAL)
        layout, local, energies = estimator.layout, estimator.local, responses.products[:, 0, 0, 0]
        tasks = np.flatnonzero(marked[local.own])

        def solution(task: int) -> tuple[Patch, Floats]:
            index = tasks[task]
            return local.patches[index], responses.local[index] / np.sqrt(energies[index])

        added = []
        if marked[:-1].any():
            numbers = (np.cumsum(marked) - 1)[local.own[tasks]]
            supports = [local.patches[task].blocks for task in tasks]
            widths = np.ones(len(tasks), dtype=int)
            added.append(collect_patch_functions(layout, numbers, widths, supports, solution))
        if marked[-1]:
            flat = layout.to_blocks(responses.flat) / np.sqrt(energies[-1])
            added.append(BlockFunctions.from_fields(layout, flat))
        self._galerkin.add([AddedFunctions(_LOCAL, functions) for functions in added])
        return np.concatenate([x, np.zeros(marked.sum())])

    def end_step(self, x: Floats) -> Floats:
        """Keep only what the step used: the whole online part of its solution, as one function.

        The newest such function holds all that earlier steps found, so the oldest can go.
        """
        galerkin = self._galerkin
        if not self._count(_LOCAL):
            return x
        kept, online = self._count(_KEPT), self._count(_KEPT) + self._count(_LOCAL)
        staying = min(kept, _MOST_KEPT - 1)
        combination = np.column_stack([np.eye(online)[:, kept - staying : kept], x[-online:]])
        groups = sum(group.key in (_KEPT, _LOCAL) for group in galerkin.groups)
        galerkin.merge_last(groups, _KEPT, combination)
        return np.concatenate([x[:-online], np.zeros(staying), [1.0]])

    def kept_fields(self) -> Floats:
        """The kept functions' owned values, in columns."""
        galerkin, count = self._galerkin, self._count(_KEPT)
        fields = np.zeros((galerkin.layout.size, count))
        if count:
            galerkin.groups[-1].functions.add_to(fields, np.eye(count))
        return galerkin.layout.field_to_mesh(fields)

    def restore(self, x: Floats, fields: Floats) -> Floats:
        """Add the result of `kept_fields` to a space that has no online functions yet."""
        layout = self._galerkin.layout
        if fields.shape[1]:
            functions = BlockFunctions.from_fields(layout, layout.to_blocks(fields))
            self._galerkin.add([AddedFunctions(_KEPT, functions)])
        return np.concatenate([x, np.zeros(fields.shape[1])])

    def _count(self, key: str) -> int:
        return sum(group.functions.count for group in self._galerkin.groups if group.key == key)

    def _fold(self, x: Floats, key: str) -> Floats:
        count = self._count(key)
        groups = sum(group.key == key for group in self._galerkin.groups)
        self._galerkin.merge_last(groups, key, x[-count:, None])
        return np.append(x[:-count], 1.0)
