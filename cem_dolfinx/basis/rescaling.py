"""The matrix at each node that turns the localised constants back into exact ones.

Cutting a function off at its patch's edge costs energy in proportion to the highest conductivity,
also where the solution is flat along a channel. After the rescaling a flat solution is exact, and
the number of layers need not grow with the contrast.
"""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.layout import BlockLayout


def constant_fields(layout: BlockLayout) -> Floats:
    """The constant 1 in each component, as columns of block vectors."""
    return np.eye(layout.component_count)[layout.copy_components]


@dataclass(frozen=True)
class Rescaling:
    """`matrices` is indexed [row of `layout.point_dofs`, component, component]."""

    layout: BlockLayout
    matrices: Floats

    @classmethod
    def of(cls, layout: BlockLayout, constants: Floats) -> "Rescaling":
        """The inverse of the localised `constant_fields`, or 1 where they nearly vanish."""
        count, present = layout.component_count, layout.point_dofs >= 0
        if count == 1:
            return cls(layout, 1 / np.where(constants < 0.1, 1.0, constants)[:, :, None])
        both = present[:, :, None] & present[:, None, :]
        matrices = np.where(both, constants[layout.point_dofs], np.eye(count))
        matrices[np.linalg.det(matrices) < 0.1**count] = np.eye(count)
        return cls(layout, np.linalg.inv(matrices))

    def inverse(self) -> "Rescaling":
        scalar = self.layout.component_count == 1
        return Rescaling(self.layout, 1 / self.matrices if scalar else np.linalg.inv(self.matrices))

    def apply(self, fields: Floats, block: int | None = None) -> None:
        """Rescale the rows of an array in place: block vectors, or values on the n-th block."""
        layout, points, first = self.layout, slice(None), 0
        if block is not None:
            points, first = slice(*layout.point_starts[block : block + 2]), layout.starts[block]
        matrices = self.matrices[points]
        if layout.component_count == 1:
            fields *= matrices[:, 0, 0]
            return
        dofs = layout.point_dofs[points] - first
        present = dofs >= 0
        # An absent component reads any value: its row and column are those of the identity.
        products = matrices @ fields.T[dofs.clip(0)]
        fields.T[dofs[present]] = products[present]
