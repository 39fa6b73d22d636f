"""Blocks whose matrices are the same, as in uniform or layered rock, share their modes."""

import numpy as np

from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.basis.spectral import ModeRule, Modes, lowest_modes
from cem_dolfinx.blocks.forms import have_one_pattern

_ROUNDING = 1e-13  # of the smaller diagonal entry: what the place in the mesh may change
_KEPT = 64


class ModeCache:
    """Solves eigenproblems, and remembers the last ones."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._known: dict[tuple[ModeRule, bytes, bytes], tuple[Sparse, Sparse, Modes]] = {}

    def lowest_modes(self, energy: Sparse, weight: Sparse, points: Floats, rule: ModeRule) -> Modes:
        fractions, exponents = np.frexp(energy.diagonal() * np.pi)  # no round number at an edge
        key = rule, fractions.astype(np.float16).tobytes(), exponents.tobytes()
        known = self._known.pop(key, None)
        if not (known and _are_same(energy, known[0]) and _are_same(weight, known[1])):
            known = energy, weight, lowest_modes(energy, weight, points, rule, self._prefix)
        self._known[key] = known
        if len(self._known) > _KEPT:
            del self._known[next(iter(self._known))]
        return known[2]


def _are_same(first: Sparse, second: Sparse) -> bool:
    if not have_one_pattern(first, second):
        return False
    sizes = _ROUNDING * np.abs(first.diagonal())
    allowed = np.minimum(np.repeat(sizes, np.diff(first.indptr)), sizes[first.indices])
    return bool(np.all(np.abs(first.data - second.data) <= allowed))
