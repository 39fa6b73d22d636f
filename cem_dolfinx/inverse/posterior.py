"""What the data leave uncertain: the posterior about a best fit, and members drawn from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import SolverError
from cem_dolfinx.inverse.fit import Fit, Gradient
from cem_dolfinx.inverse.jacobian import Jacobian
from cem_dolfinx.progress import Progress, silent

_FEW_OBSERVATIONS = 100  # up to here each gets its own gradient, which is cheaper than probing
_MOST_GRADIENTS = 200
_PROBES = 8  # in a round
_UNSEEN = 0.1  # of the errors: data that the members move by less narrow a variance by under 1%
_MOST_RUNS = 8  # for a member
_LOST = 10.0  # times the distance at which a member has arrived


@dataclass(frozen=True)
class Member:
    """`misfit` is as in `Fit`. `runs` counts the model's runs that it took."""

    number: int
    parameters: Floats
    values: Floats
    misfit: float
    runs: int


class Posterior:
    """The Laplace approximation, from gradients at the best fit. It is exact for a linear model.

    With many observations, it uses those combinations of them that the parameters move. What it
    leaves out can only make it wider. `informed` counts the directions that the data fix.
    """

    def __init__(self, fit: Fit, *, progress: Progress = silent) -> None:
        self._fit, self._residuals, self._prior = fit, fit.residuals, fit.residuals.prior
        _, self._r, gradient = self._residuals(fit.z)
        self._jacobian = Jacobian(len(self._r), self._prior.dimension)
        self._linearise(gradient, progress)
        _, values, vectors = self._jacobian.singular()
        self._narrowing, self._directions = values**2 / (1 + values**2), vectors
        self.informed = float(self._narrowing.sum())
        self._centre = fit.z + self._jacobian.step(self._jacobian.transposed(self._r) + fit.z)

    def mean(self) -> Floats:
        """The best fit after one more Gauss–Newton step."""
        return self._prior.expand(self._centre)

    def spreads(self) -> Floats:
        """Each parameter's standard deviation."""
        variances = self._prior.spreads**2
        for narrowing, direction in zip(self._narrowing, self._directions, strict=True):
            variances -= narrowing * self._prior.expand(direction @ self._jacobian.right) ** 2
        return np.sqrt(variances.clip(0))

    def members(self, count: int, seed: int = 0) -> Iterator[Member]:
        """Each fits its own noisy copy of the data, near its own draw of the prior.

        That is randomised maximum likelihood, with the best fit's Jacobian and Broyden's updates.
        A member whose runs fail, or that stays far from its data, is left out.
        """
        corrections, arrived = np.zeros(self._prior.dimension), 0
        for number in range(count):
            noise = np.random.default_rng([seed, number, 1]).standard_normal(len(self._r))
            draw = self._prior.noise(seed, number)
            linear = self._centre - self._jacobian.step(draw + self._jacobian.transposed(noise))
            # The model's curvature moves all members alike, in part.
            found = self._settle(linear + corrections / (arrived + 1), draw, noise)
            if found is not None:
                z, values, r, runs = found
                corrections, arrived = corrections + z - linear, arrived + 1
                yield Member(number, self._prior.expand(z), values, float(np.mean(r**2)), runs)

    def _settle(
        self, z: Floats, draw: Floats, noise: Floats
    ) -> tuple[Floats, Floats, Floats, int] | None:
        """It has arrived when the way left is within half of the posterior's own scatter."""
        jacobian, near = self._jacobian.of_rows(np.ones(len(noise))), (self.informed + 1) / 2
        best, least, step = None, np.inf, np.zeros(len(z))
        for runs in range(1, _MOST_RUNS + 1):
            try:
                values, r, _ = self._residuals(z + step)
            except SolverError:
                step = step / 2 if best else (self._centre - z + step) / 2
                continue
            if best:
                jacobian.learn_secant(step, r - best[2])
            gradient = self._jacobian.transposed(r - noise) + z + step - draw
            if (distance := float(-gradient @ self._jacobian.step(gradient))) < least:
                z, least = z + step, distance
                best, radius = (z, values, r, runs), np.inf
            else:
                radius = float(np.linalg.norm(step)) / 2
            if least < near:
                break
            assert best is not None
            step = jacobian.step(jacobian.transposed(best[2] - noise) + z - draw, radius)
        return (*best[:3], runs) if best and least < _LOST * near else None

    def _linearise(self, gradient: Gradient, progress: Progress) -> None:
        count, stage = len(self._r), "sensitivities"
        seen, new = np.zeros((count, 0)), np.eye(count, count * (count <= _FEW_OBSERVATIONS))
        if count > min(_FEW_OBSERVATIONS, 4 * self._prior.dimension):
            vectors, values, _ = self._fit.jacobian.singular()
            residual = self._r / (np.linalg.norm(self._r) or 1.0)
            new = scipy.linalg.orth(np.column_stack([residual, vectors[:, values > _UNSEEN]]))
        while True:
            for number, weights in enumerate(new.T, seen.shape[1]):
                progress(stage, number, seen.shape[1] + new.shape[1])
                self._jacobian.learn_gradient(weights, gradient(weights))
            seen = np.column_stack([seen, new])
            if seen.shape[1] >= min(count, _MOST_GRADIENTS, 4 * self._prior.dimension):
                break
            if not (new := self._probed(seen)).size:
                break
        progress(stage, seen.shape[1], seen.shape[1])

    def _probed(self, seen: Floats) -> Floats:
        """The combinations of the data, beyond those seen, that draws of the posterior move."""
        generator, changes = np.random.default_rng(seen.shape[1]), [np.zeros(len(seen))]
        for _ in range(_PROBES):
            draw = generator.standard_normal(self._prior.dimension)
            noise = self._jacobian.transposed(generator.standard_normal(len(seen)))
            try:
                _, r, _ = self._residuals(self._fit.z + self._jacobian.step(draw + noise))
            except SolverError:
                continue
            changes.append(r - self._r - seen @ ((r - self._r) @ seen))
        vectors, values, _ = np.linalg.svd(np.transpose(changes), full_matrices=False)
        return np.asarray(vectors[:, values > _UNSEEN * np.sqrt(_PROBES)])
