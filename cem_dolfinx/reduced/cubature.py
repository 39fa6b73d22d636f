"""Choose a few cells and facets, and positive weights with which they stand for all of them.

A pool is drawn with probabilities that follow each entity's part in the form, which is unbiased.
Least squares then corrects its weights on some states whose exact values are known, and drops the
entities that matter least, for as long as the fit holds on other states.
"""

from collections.abc import Iterable, Sequence

from mpi4py import MPI

import numpy as np
import scipy.linalg

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.basis.fingerprint import scrambled
from cem_dolfinx.parallel import summed
from cem_dolfinx.reduced.sample import Sample

_EVEN_SHARE = 0.1  # of the pool: drawn without regard to the scores, for what they do not foresee
_RIDGE = 1e-3  # of the mean diagonal: holds the weights near the unbiased ones
_KEPT = 0.8  # of the entities, in a round of pruning
_MOST_KEPT = 0.65  # of the pool, in all


def draw(comm: MPI.Comm, names: Sequence[Indices], scores: Sequence[Floats], size: int) -> Sample:
    """About `size` entities, weighted by one over their probabilities. Collective."""
    own, score = np.concatenate(names), np.concatenate(scores)
    total, count = summed(comm, [score.sum(), len(score)])
    shares = (1 - _EVEN_SHARE) * score / (total or 1.0) + _EVEN_SHARE / count
    factor = float(size) if size < count else np.inf
    for _ in range(8 if size < count else 0):  # entities that are certain leave room for others
        factor *= size / float(summed(comm, np.minimum(factor * shares, 1.0).sum()))
    probabilities = np.minimum(factor * shares, 1.0)
    chosen = scrambled(own) / 2.0**64 < probabilities
    drawn, weights = (np.concatenate(comm.allgather(a[chosen])) for a in (own, 1 / probabilities))
    order = np.argsort(drawn)
    return Sample(drawn[order], weights[order])


class WeightFit:
    """Each state gives the pool's contributions [entity, row], and the rows' exact sums.

    A rank may bring any share of the states. Everything here is collective.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        pool: Sample,
        states: Iterable[tuple[Floats, Floats]],
        other_states: Iterable[tuple[Floats, Floats]],
    ) -> None:
        self._comm, self._pool, size = comm, pool, len(pool.weights)
        gram, moments = np.zeros((size, size), np.float32, order="F"), np.zeros(size)
        for contributions, exact in states:
            terms = contributions * pool.weights[:, None]
            moments += terms @ (exact - terms.sum(axis=0))
            gram = scipy.linalg.blas.ssyrk(
                1.0, terms.astype(np.float32).T, 1.0, gram, trans=1, overwrite_c=True
            )
        comm.Allreduce(MPI.IN_PLACE, gram.T)
        # The unknowns are the weights over the drawn ones, whose own misfit is known precisely.
        self._gram = (gram + np.triu(gram, 1).T).astype(np.float64)
        self._moments = summed(comm, moments) + self._gram.sum(axis=1)
        self._ridge = _RIDGE * (self._gram.diagonal().mean() or 1.0)
        self._others = [(terms.astype(np.float32), exact) for terms, exact in other_states]

    def samples(self, allowed: float, fewest: int) -> tuple[Sample, Sample]:
        """The fitted pool; and the smallest part of it whose mean misfit is `allowed`, or near the
        pool's. It leaves out enough for the pool to be a check on it."""
        factors = self._solved(np.ones(len(self._moments), dtype=bool))
        whole = smallest = self._sample(factors)
        allowed = max(allowed, 1.3 * self.misfit(factors))
        most = _MOST_KEPT * np.count_nonzero(factors)
        while (count := int(_KEPT * np.count_nonzero(factors))) >= fewest:
            importance = factors * np.sqrt(self._gram.diagonal())
            factors = self._solved(importance >= np.sort(importance)[-count])
            is_enough = len(smallest.names) <= most and not self.misfit(factors) <= allowed
            if is_enough or np.count_nonzero(factors) > count:
                break
            smallest = self._sample(factors)
        return whole, smallest

    def misfit(self, factors: Floats) -> float:
        """The root mean square, over the other states, of the norm of the rows' errors."""
        weights = (factors * self._pool.weights).astype(np.float32)
        squares = [np.sum((weights @ terms - exact) ** 2) for terms, exact in self._others]
        total, count = summed(self._comm, [np.sum(squares), len(squares)])
        return float(np.sqrt(total / count)) if count else np.inf

    def _sample(self, factors: Floats) -> Sample:
        return self._pool.subset(factors > 0, factors * self._pool.weights)

    def _solved(self, kept: np.ndarray) -> Floats:
        """Least squares on some entities, less those whose weights would be negative."""
        factors, chosen = np.zeros(len(kept)), np.flatnonzero(kept)
        for _ in range(3):
            matrix = self._gram[np.ix_(chosen, chosen)]
            matrix[np.diag_indices(len(chosen))] += self._ridge
            factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            solution = scipy.linalg.cho_solve(factor, self._moments[chosen] + self._ridge)
            factors[:], factors[chosen] = 0.0, np.maximum(solution, 0.0)
            if (solution > 0).all():
                break
            chosen = chosen[solution > 0]
        return np.asarray(self._comm.bcast(factors))
