"""A few correctors on all blocks, for what local ones miss of a problem's own schedule.

Far from its load, a response is the basis's alone, with an error of a few per cent. These errors
have no low rank over all loads, but they have over the steps of one schedule. So the linear model
is run once, and the residuals of its leading states give the correctors.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.basis.offline import Offline
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.errors import SolverError
from cem_dolfinx.solve.loading import Loading
from cem_dolfinx.solve.spaces.coarse import CoarseSpace
from cem_dolfinx.solve.spaces.trial import Boundary
from cem_dolfinx.solve.steps.equation import Equation
from cem_dolfinx.solve.steps.linear import LinearStepper
from cem_dolfinx.solve.steps.stepper import Discrete

_CORRECTORS = 4
_RTOL = 0.1
_NEGLIGIBLE = 1e-8  # of the leading state's energy


@dataclass(frozen=True)
class PlainStep:
    """One solve of the linear model, in coordinates that multiply the space's own functions."""

    start: float
    length: float
    mass_factor: float
    regime: Mask
    x: Floats
    amplitudes: Floats


@dataclass(frozen=True)
class PilotRun:
    """A run of the linear model beside a problem's own. Everything here is collective.

    `parts` has the start and the length of each solve, for which `update` sets the loading.
    """

    parts: Sequence[tuple[float, float]]
    update: Callable[[float, float], object]

    def steps(
        self, offline: Offline, discrete: Discrete, x: Floats, initial: Floats
    ) -> Iterator[PlainStep]:
        """From the field `initial`, which has the coordinates x. `discrete` is from `plain`."""
        loading = discrete.equation.loading
        stepper = LinearStepper(discrete, x, offline.galerkin.mesh_matrices)
        stepper.continue_from([initial], [], held=True)
        for start, length in self.parts:
            self.update(start, start + length)
            stepper.solve(length)
            stepper.accept()
            amplitudes = loading.amplitudes(discrete.trial.inner(discrete.columns(), stepper.x))
            regime = loading.regime.copy()
            yield PlainStep(start, length, stepper.mass_factor, regime, stepper.x, amplitudes)

    def name(self, loading: Loading) -> str:
        """Tells the schedule from others."""
        checksum = zlib.crc32(repr(loading.column_names).encode())
        for start, length in self.parts:
            self.update(start, start + length)
            numbers = np.concatenate([[length], loading.regime, loading.controls])
            checksum = zlib.crc32(numbers.astype("<f4").tobytes(), checksum)
        return f"schedule {checksum:08x}"

    def correctors(
        self, offline: Offline, discrete: Discrete, x: Floats, initial: Floats
    ) -> BlockFunctions:
        """For the same arguments as `steps`."""
        galerkin, layout = offline.galerkin, offline.galerkin.layout
        columns = discrete.equation.loading.columns
        states, changes = np.zeros((2, len(x), len(self.parts)))
        amplitudes = np.zeros((columns.shape[1], len(self.parts)))
        with suppress(SolverError):  # the run itself will report it, at its step
            for n, step in enumerate(self.steps(offline, discrete, x, initial)):
                states[:, n], amplitudes[:, n] = step.x, step.amplitudes
                changes[:, n], x = step.mass_factor * (step.x - x), step.x
        energies, weights = np.linalg.eigh(galerkin.inner(states, discrete.trial.stiffness(states)))
        weights = weights[:, energies > _NEGLIGIBLE * energies.max(initial=0.0)][:, -_CORRECTORS:]
        weights = layout.comm.bcast(weights)
        if not weights.size:
            return BlockFunctions.from_fields(layout, np.zeros((layout.size, 0)))
        fields = galerkin.projection.expand(np.hstack([states @ weights, changes @ weights]))
        now, gain = np.hsplit(fields, 2)
        residuals = columns @ (amplitudes @ weights) - galerkin.mesh_matrices.step(now, 1.0, gain)
        found = offline.correctors().responses(layout.load_to_blocks(residuals), _RTOL)
        return BlockFunctions.from_fields(layout, found)


@contextmanager
def plain(offline: Offline, equation: Equation, boundary: Boundary) -> Iterator[Discrete]:
    """The equation in the space as it is now, whatever coordinates its own runs use."""
    trial = CoarseSpace(offline.galerkin, offline.options.mass_factor)
    try:
        yield Discrete(equation, trial, boundary, trial.track(equation.loading.columns))
    finally:
        trial.destroy()
