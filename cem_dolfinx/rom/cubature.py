"""Hyper-reduction: a few cells and facets, and positive weights with which they stand for all.

They are drawn with probabilities that follow each entity's part in the form, which is unbiased.
Least squares then corrects the weights on some states whose exact values are known. A greedy choice
fits those states with fewer entities, but it drops the many small ones that matter on other states.
"""

from collections.abc import Iterable, Sequence

from mpi4py import MPI

import numpy as np
import scipy.linalg

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.basis.fingerprint import scrambled
from cem_dolfinx.parallel import summed
from cem_dolfinx.rom.sample import Sample

_EVEN_SHARE = 0.1  # of a sample: drawn without regard to the scores, for what they do not foresee
_OUTLIER = 0.2  # a larger relative miss comes from outside the sample, and no weight can mend it
_RIDGE = 1e-3  # of the mean diagonal: holds the weights near the unbiased ones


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


def fitted(comm: MPI.Comm, sample: Sample, states: Iterable[tuple[Floats, Floats]]) -> Sample:
    """The sample with corrected weights. Collective.

    Each state gives the contributions [entity, row], and the rows' exact sums, both relative to the
    state's size. A rank may bring any share of the states.
    """
    gram = np.zeros((len(sample.names),) * 2, np.float32, order="F")
    misses = np.zeros(len(sample.names))
    for contributions, exact in states:
        terms = contributions * sample.weights[:, None]
        miss = exact - terms.sum(axis=0)
        trust = (_OUTLIER / max(float(np.linalg.norm(miss)), _OUTLIER)) ** 2
        terms *= trust
        misses += terms @ (trust * miss)
        gram = scipy.linalg.blas.ssyrk(
            1.0, terms.astype(np.float32).T, 1.0, gram, trans=1, overwrite_c=True
        )
    comm.Allreduce(MPI.IN_PLACE, gram.T)
    gram += np.triu(gram, 1).T
    factors = comm.bcast(_positive_factors(gram.astype(np.float64), summed(comm, misses)))
    return sample.subset(factors > 0, factors * sample.weights)


def _positive_factors(gram: Floats, misses: Floats) -> Floats:
    """Least squares for the weights over the drawn ones, less those that would be negative."""
    ridge = _RIDGE * (gram.diagonal().mean() or 1.0)
    moments = misses + gram.sum(axis=1) + ridge
    factors, chosen = np.zeros(len(misses)), np.arange(len(misses))
    for _ in range(3):
        matrix = gram[np.ix_(chosen, chosen)]
        matrix[np.diag_indices(len(chosen))] += ridge
        factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        solution = scipy.linalg.cho_solve(factor, moments[chosen])
        factors[:], factors[chosen] = 0.0, np.maximum(solution, 0.0)
        if (solution > 0).all():
            break
        chosen = chosen[solution > 0]
    return factors
