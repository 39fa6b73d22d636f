"""What a few runs have shown of the derivative J of the scaled residuals by the prior's z."""

import numpy as np
from scipy.optimize import brentq

from cem_dolfinx.arrays import Floats

_ROUNDING = 1e-10  # of a vector: a part this small is no new direction


class Jacobian:
    """J = `left` @ `right`. The rows of `right` are orthonormal, and span the gradients so far."""

    def __init__(self, observations: int, dimension: int) -> None:
        self.left, self.right = np.zeros((observations, 0)), np.zeros((0, dimension))

    def __matmul__(self, z: Floats) -> Floats:
        return self.left @ (self.right @ z)

    def transposed(self, weights: Floats) -> Floats:
        return (weights @ self.left) @ self.right

    def of_rows(self, kept: Floats) -> "Jacobian":
        """A copy with each row multiplied by 0 or 1."""
        copy = Jacobian(0, 0)
        copy.left, copy.right = self.left * kept[:, None], self.right
        return copy

    def learn_gradient(self, weights: Floats, gradient: Floats) -> None:
        """The least change that makes Jᵀ `weights` = `gradient`: the adjoint Broyden update."""
        if not weights.any():
            return
        new = gradient
        for _ in range(2):  # once loses orthogonality to rounding
            new = new - (self.right @ new) @ self.right
        if np.linalg.norm(new) > _ROUNDING * np.linalg.norm(gradient):
            self.right = np.vstack([self.right, new / np.linalg.norm(new)])
            self.left = np.pad(self.left, ((0, 0), (0, 1)))
        missed = self.right @ gradient - weights @ self.left
        self.left = self.left + np.outer(weights, missed) / (weights @ weights)

    def learn_secant(self, step: Floats, change: Floats) -> None:
        """The least change that makes J `step` = `change`: Broyden's update."""
        if (along := self.right @ step).any():
            self.left = self.left + np.outer(change - self.left @ along, along) / (step @ step)

    def singular(self) -> tuple[Floats, Floats, Floats]:
        """The singular value decomposition, with its right vectors in the rows of `right`."""
        return np.linalg.svd(self.left, full_matrices=False)

    def step(self, gradient: Floats, radius: float = np.inf) -> Floats:
        """−(JᵀJ + I + λI)⁻¹ `gradient`, with the least λ ≥ 0 that keeps it within the radius."""
        _, values, vectors = self.singular()
        inside = vectors @ (self.right @ gradient)
        outside = gradient - (inside @ vectors) @ self.right
        parts, curvatures = np.append(inside, np.linalg.norm(outside)), np.append(values**2 + 1, 1)

        def excess(damping: float) -> float:
            return float(np.linalg.norm(parts / (curvatures + damping)) - radius)

        damping = brentq(excess, 0, 2 * np.linalg.norm(parts) / radius) if excess(0) > 0 else 0
        within = (inside / (values**2 + 1 + damping)) @ vectors @ self.right
        return np.asarray(-within - outside / (1 + damping))
