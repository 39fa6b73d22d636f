"""A rival: global Krylov reduction of a linear flow model with fixed sources and wells.

With E = A + M / tau, the space holds the constant, and E^-1 f, (E^-1 M) E^-1 f, ... for each load
f. The solves are CG with GAMG, and the projected system is stepped with dense algebra.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from cem_dolfinx.flow import FlowModel, Reservoir
from cem_dolfinx.flow.physics.forcing import forcing_at
from cem_dolfinx.parallel import summed
from cem_dolfinx.petsc_options import TUNED_GAMG, default_options

_OPTIONS = TUNED_GAMG | {"ksp_type": "cg", "ksp_norm_type": "natural"}
_STEPS_PER_POLE = 5


class KrylovModel:
    """For a closed box at an even initial pressure, with controls that change at steps' ends."""

    def __init__(self, reservoir: Reservoir, links: int, rtols: tuple[float, float]) -> None:
        """`rtols` are the tolerances of the first link's solves, and of the later ones'."""
        self._flow = flow = reservoir._flow
        model, loads, forms = flow.model, flow.loads, flow.forms
        if flow.nonlinear_key or model.boundary or flow.initial_excess.any():
            raise SystemExit("the Krylov rival needs a linear model of a closed box at rest")
        self._capacity = model.fluid.compressibility
        pole = self._capacity / (_STEPS_PER_POLE * np.median(model.step_sizes))
        energy, mass = (_assembled(forms.compile(f)) for f in (forms.energy(), forms.mass()))
        energy.axpy(pole, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        x, y = energy.createVecs()
        y.array[:] = loads.on_nodes[:, loads.wells] @ loads.productivity
        energy.setDiagonal(y, PETSc.InsertMode.ADD_VALUES)
        energy.setOption(PETSc.Mat.Option.SPD, True)
        ksp = PETSc.KSP().create(energy.comm)
        ksp.setOptionsPrefix("krylov_")
        ksp.setOperators(energy)
        with default_options("krylov_", _OPTIONS):
            ksp.setFromOptions()
            ksp.setUp()

        def mapped(operator, rows):
            images = np.empty(rows.shape)
            for row, image in zip(rows, images, strict=True):
                x.array[:] = row
                operator(x, y)
                image[:] = y.array
            return images

        def orthonormal(rows):
            """In E, to the basis so far and among themselves."""
            images = mapped(energy.mult, rows)
            for earlier in blocks:
                rows = rows - summed(flow.comm, images @ earlier.T) @ earlier
            gram = summed(flow.comm, rows @ mapped(energy.mult, rows).T)
            scale = 1 / np.sqrt(gram.diagonal())
            sizes, mixes = np.linalg.eigh(gram * scale * scale[:, None])
            return (mixes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T * scale @ rows

        blocks, stored = [], []
        sides = loads.on_nodes[:, : loads.wells.stop].T.toarray()
        for link in range(-1, links):
            ksp.setTolerances(rtol=rtols[link > 0])
            rows = np.ones((1, flow.mesh.size)) if link < 0 else mapped(ksp.solve, sides)
            blocks.append(orthonormal(rows))
            images = mapped(mass.mult, blocks[-1])
            stored.append(summed(flow.comm, np.hstack([images @ block.T for block in blocks])))
            sides = sides if link < 0 else images
        self._blocks, self.dimension = blocks, sum(map(len, blocks))
        padded = [np.pad(rows, ((0, 0), (0, self.dimension - rows.shape[1]))) for rows in stored]
        lower = np.tril(np.vstack(padded))
        self._mass = lower + np.tril(lower, -1).T
        self._stiffness = np.eye(self.dimension) - pole * self._mass
        self._columns = summed(flow.comm, np.vstack([block @ loads.on_nodes for block in blocks]))

    def states(self, model: FlowModel) -> Iterator[np.ndarray]:
        """The coordinates after each step."""
        loads, potential = self._flow.loads, self._flow.potential
        wells, x, known = self._columns[:, loads.wells], np.zeros(self.dimension), None
        for end, size in zip(np.cumsum(model.step_sizes), model.step_sizes, strict=True):
            forcing, storage = forcing_at(model, potential, end - size / 2), self._capacity / size
            if known != (known := (size, forcing.by_rate.tobytes())):
                tied = (wells * (loads.productivity * forcing.by_rate)) @ wells.T
                factor = scipy.linalg.lu_factor(self._stiffness - tied + storage * self._mass)
            held = loads.productivity * potential.from_excess(forcing.well_values)
            load = wells @ np.where(forcing.by_rate, forcing.well_values, held)
            load += self._columns[:, loads.sources] @ forcing.source_rates
            x = scipy.linalg.lu_solve(factor, load + storage * (self._mass @ x))
            yield x

    def excess(self, x: np.ndarray) -> np.ndarray:
        """The pressure less the datum, at the owned dofs."""
        parts = np.split(x, np.cumsum([len(block) for block in self._blocks[:-1]]))
        field = sum(part @ block for part, block in zip(parts, self._blocks, strict=True))
        return self._flow.potential.to_excess(field)


def _assembled(form) -> PETSc.Mat:
    matrix = assemble_matrix(form)
    matrix.assemble()
    return matrix
