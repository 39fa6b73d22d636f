"""Digests of what a basis is built from. They do not depend on how the mesh is partitioned."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.element import parts_of
from cem_dolfinx.blocks.form_data import Integral, integrals_of
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.dolfinx_private import value_counts

_WORD = 1 << 64
_BATCH = 4096  # cells whose coordinates fit in the cache


def fingerprint(
    layout: BlockLayout, forms: Mapping[str, fem.Form], settings: Mapping[str, Any]
) -> dict[str, str]:
    """A digest for each ingredient, under a name that can be shown to the user. Collective."""
    V, cells = layout.V, np.arange(len(layout.labels))
    origin = V.mesh.topology.original_cell_index[cells]
    corners, points = V.mesh.geometry.dofmaps[0][: len(cells)], V.mesh.geometry.x
    batches = (slice(first, first + _BATCH) for first in range(0, len(cells), _BATCH))
    mesh = sum(_digest(origin[batch], points[corners[batch]]) for batch in batches)
    fixed = layout.fixed.reshape(-1, layout.dofs_per_node)[layout.cell_nodes]
    (block_origin,) = layout.send_to_owners(cells, origin)
    parts = parts_of(V.ufl_element())
    digests = {
        "mesh": _total(layout, mesh),
        "element": "; ".join(f"degree {p.degree}, {p.block_size} components" for p in parts),
        "coarse blocks": _total(layout, _digest(origin, layout.labels)),
        "Dirichlet boundary": _total(layout, _digest(block_origin[layout.cell_order], fixed)),
    }
    given = {name: json.dumps(value, default=int) for name, value in settings.items()}
    return digests | form_digests(layout, forms) | given


def form_digests(layout: BlockLayout, forms: Mapping[str, fem.Form]) -> dict[str, str]:
    """The part of the fingerprint that follows the Functions and Constants. Collective."""
    origin, digests = layout.V.mesh.topology.original_cell_index, {}
    for name, form in forms.items():
        local = 0
        for integral in integrals_of(form):
            # Which side of a facet is "+" depends on the ranks, so each side is a row of its own.
            for side, rows in enumerate(_by_side(form, integral)):
                entities = integral.entities[:, side]
                names = origin[entities[:, 0]] * 64 + entities[:, 1:].sum(axis=1)
                local += _digest(names + 8 * integral.index, rows)
        constants = _digest(np.zeros(1, dtype=int), fem.pack_constants(form)[None])
        digests[f"{name} form"] = f"{_total(layout, local)}-{constants:016x}"
    return digests


def _by_side(form: fem.Form, integral: Integral) -> list[Floats]:
    """The coefficients on each side of the entities. Each Function's sides are packed together."""
    if integral.entities.shape[1] == 1:
        return [integral.coefficients]
    sides = np.repeat(
        np.tile([0, 1], len(value_counts(form))), np.repeat(value_counts(form), 2).astype(int)
    )
    return [integral.coefficients[:, sides == side] for side in (0, 1)]


def _total(layout: BlockLayout, local: int) -> str:
    return f"{layout.comm.allreduce(local) % _WORD:016x}"


def _digest(names: NDArray[Any], rows: NDArray[Any]) -> int:
    """A sum of hashes of named rows, so that their order does not matter."""
    state = _mixed(names.astype(np.uint64) + np.uint64(1))
    if rows.size:
        # Single precision hides the last bits, which may differ from one machine to the next.
        mantissas, exponents = np.frexp(rows.reshape(len(names), -1).astype(np.float64))
        rounded = np.ldexp(mantissas.astype(np.float32).astype(np.float64), exponents) + 0.0
        for column in rounded.view(np.uint64).T:
            state = _mixed(state ^ column)
    return int(state.sum(dtype=np.uint64))


def scrambled(names: NDArray[Any]) -> NDArray[np.uint64]:
    """Numbers that look random, and depend on the names alone."""
    return _mixed(_mixed(names.astype(np.uint64) + np.uint64(1)))


def _mixed(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    for shift, factor in ((32, 0x9E3779B97F4A7C15), (29, 0xBF58476D1CE4E5B9)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words
