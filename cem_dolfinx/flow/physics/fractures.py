"""Fractures as properties of cell faces.

The cells on the two sides of a fracture carry half of it each. So it counts once, also between
two blocks or two ranks, and both blocks see it in their eigenproblems.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.flow.model import CellRange, FlowModel, Fracture


def fracture_sides(
    model: FlowModel, present: NDArray[np.bool_]
) -> Iterator[tuple[Fracture, int, CellRange, NDArray[np.float64]]]:
    """Each side of each fracture: the cells' face (as in `FACES`), the cells, and their shares."""
    for fracture in model.fractures:
        normal = [a == b for a, b in zip(fracture.lower, fracture.upper, strict=True)].index(True)
        plane = fracture.lower[normal]
        sides = {}
        for upper, layer in enumerate((plane, plane - 1)):
            if 0 <= layer < model.grid.cells[normal]:
                cells = [slice(a, b) for a, b in zip(fracture.lower, fracture.upper, strict=True)]
                cells[normal] = slice(layer, layer + 1)
                sides[2 * normal + upper] = tuple(cells)
        count = np.sum([present[cells] for cells in sides.values()], axis=0)
        for face, side in sides.items():
            yield fracture, face, side, present[side] / np.maximum(count, 1)
