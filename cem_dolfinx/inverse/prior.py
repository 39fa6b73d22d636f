"""Gaussian priors of mean 0, each held as a square root R of its covariance C = R Rᵀ.

A fit works on z in x = R z, whose prior is the standard normal one. So it needs R and its
transpose, where a generator of random fields gives only draws.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.interpolate import NdBSpline

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError

_NEGLECTED_VARIANCE = 1e-5  # of a field, along each axis
_NODES_TO_A_LENGTH = 8  # between such nodes, linear interpolation keeps correlations to 1%
_MOST_NODES_ON_AN_AXIS = 4000  # their covariance is a dense matrix
_MOST_NODES = 5e7


@dataclass(frozen=True)
class _Part:
    """R = `to_points` times the Kronecker product of the `roots`."""

    to_points: Any
    roots: tuple[Floats, ...] = ()

    @property
    def dimension(self) -> int:
        return math.prod(r.shape[1] for r in self.roots) if self.roots else self.to_points.shape[1]

    def expand(self, z: Floats) -> Floats:
        return np.asarray(self.to_points @ _kronecker(self.roots, z))

    def restrict(self, x: Floats) -> Floats:
        return _kronecker([root.T for root in self.roots], self.to_points.T @ x)


class Prior:
    """What is known of the parameters before any data. `spreads` are their standard deviations."""

    def __init__(self, parts: Sequence[_Part], spreads: Floats) -> None:
        self._parts, self.spreads = tuple(parts), spreads
        self.dimension = sum(part.dimension for part in parts)

    @classmethod
    def independent(cls, spreads: ArrayLike) -> Self:
        """One parameter for each standard deviation."""
        given = _positive("spreads", spreads).ravel()
        return cls([_Part(scipy.sparse.diags_array(given))], given)

    @classmethod
    def field(cls, points: ArrayLike, spread: float, correlation_length: ArrayLike) -> Self:
        """One parameter at each point, with the correlation exp(−(r/L)²) between them.

        `points` has a row for each, and `correlation_length` is one L, or one for each axis.
        """
        places = np.asarray(points, dtype=float)
        if places.ndim != 2 or not places.size or not np.isfinite(places).all():
            raise InputError("points: expected a row of finite coordinates for each point")
        lengths = _positive("correlation_length", correlation_length).ravel()
        if len(lengths) not in (1, places.shape[1]):
            raise InputError(
                f"correlation_length: give one length, or one for each of {places.shape[1]} axes"
            )
        scaled = (places - places.min(axis=0)) / lengths
        axes = [_nodes(along) for along in scaled.T]
        counts = [len(nodes) for nodes in axes]
        if max(counts) > _MOST_NODES_ON_AN_AXIS or math.prod(counts) > _MOST_NODES:
            raise InputError(
                "correlation_length: it is too short for a model of this size. Lengthen it, or "
                "leave it out for independent values."
            )
        knots = tuple(np.r_[nodes[0], nodes, nodes[-1]] for nodes in axes)
        weights = NdBSpline.design_matrix(np.ascontiguousarray(scaled), knots, 1)
        weights.resize(len(places), math.prod(counts))
        deviations = np.sqrt(reduce(np.multiply, map(_variance_between, axes, scaled.T)))
        spreads = np.full(len(places), _positive("spread", spread))
        roots = tuple(_root(np.exp(-(np.subtract.outer(n, n) ** 2))) for n in axes)
        return cls(
            [_Part(scipy.sparse.diags_array(spreads / deviations) @ weights, roots)], spreads
        )

    @classmethod
    def joined(cls, priors: Sequence["Prior"]) -> Self:
        """The parameters of several independent priors, one after another."""
        parts = [part for prior in priors for part in prior._parts]
        return cls(parts, np.concatenate([np.zeros(0), *(prior.spreads for prior in priors)]))

    def draw(self, seed: int, member: int) -> Floats:
        """The same for a seed and a number, however many members there are."""
        return self.expand(self.noise(seed, member))

    def noise(self, seed: int, member: int) -> Floats:
        """The z of `draw`."""
        return np.random.default_rng([seed, member]).standard_normal(self.dimension)

    def expand(self, z: Floats) -> Floats:
        """R z."""
        pieces = np.split(z, np.cumsum([part.dimension for part in self._parts], dtype=int))
        return np.concatenate([z[:0], *map(_Part.expand, self._parts, pieces)])

    def restrict(self, x: Floats) -> Floats:
        """Rᵀ x, which turns a gradient by x into one by z."""
        pieces = np.split(x, np.cumsum([part.to_points.shape[0] for part in self._parts]))
        return np.concatenate(list(map(_Part.restrict, self._parts, pieces)))


def _positive(name: str, values: ArrayLike) -> Floats:
    given = np.asarray(values, dtype=float)
    if not (given.size and np.isfinite(given).all() and (given > 0).all()):
        raise InputError(f"{name}: expected finite numbers above 0")
    return given


def _nodes(coordinates: Floats) -> Floats:
    """The points' own coordinates, as on a box grid, or evenly spaced ones if those are fewer."""
    end = max(float(coordinates.max()), 1 / _NODES_TO_A_LENGTH)
    count = math.ceil(min(end * _NODES_TO_A_LENGTH, _MOST_NODES)) + 1
    own = np.unique(np.append(coordinates, end))
    return own if len(own) <= count else np.linspace(0, end, count)


def _variance_between(nodes: Floats, coordinates: Floats) -> Floats:
    """Of the linear interpolation of a field of variance 1."""
    left = np.clip(np.searchsorted(nodes, coordinates) - 1, 0, len(nodes) - 2)
    gap = np.diff(nodes)[left]
    share = (coordinates - nodes[left]) / gap
    return np.asarray(1 + 2 * share * (1 - share) * np.expm1(-(gap**2)))


def _root(correlations: Floats) -> Floats:
    """The leading Karhunen–Loève modes, with signs that do not depend on LAPACK's choice."""
    values, vectors = scipy.linalg.eigh(correlations)
    modes = vectors * np.sqrt(values.clip(0))
    kept = modes[:, np.cumsum(modes**2, axis=1).max(axis=0) > _NEGLECTED_VARIANCE]
    kept /= np.linalg.norm(kept, axis=1, keepdims=True)
    generic = np.random.default_rng(0).standard_normal(len(kept))
    return np.asarray(kept * np.sign(generic @ kept))


def _kronecker(matrices: Sequence[Floats], vector: Floats) -> Floats:
    for matrix in matrices:
        vector = (matrix @ vector.reshape(matrix.shape[1], -1)).T
    return vector.ravel()
