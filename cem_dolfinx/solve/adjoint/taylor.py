"""A check of a gradient against the values of its function."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats
from cem_dolfinx.parallel import largest, summed
from cem_dolfinx.solve.adjoint.derivatives import Parameter, owned_size, values_of


def taylor_test(
    evaluate: Callable[[], tuple[float, Sequence[ArrayLike]]],
    parameters: Sequence[Parameter | Floats],
    *,
    size: float = 0.02,
    halvings: int = 3,
    seed: int = 0,
) -> Floats:
    """The orders at which |g(p + h d) - g(p) - h g'(p) d| falls as h is halved. Collective.

    They are near 2 if the gradient is right, and near 1 if it is wrong.

    Args:
        evaluate: Gives the value and the derivatives, for the parameters as they are.
        parameters: Functions, Constants, or arrays that every rank has alike. They are changed in
            place, and put back.
        size: Of the first change, as a part of each value; or as it is, where the value is 0.
        halvings: Of that change.
        seed: Of its random direction.
    """
    arrays = [p if isinstance(p, np.ndarray) else values_of(p) for p in parameters]
    saved = [array.copy() for array in arrays]
    moves = [
        size * _direction(p, a, seed + n)
        for n, (p, a) in enumerate(zip(parameters, saved, strict=True))
    ]
    value, derivatives = evaluate()
    slope = 0.0
    for parameter, derivative, move in zip(parameters, derivatives, moves, strict=True):
        products = np.ravel(derivative) * move.ravel()
        if isinstance(parameter, fem.Function):
            comm = parameter.function_space.mesh.comm
            products = summed(comm, products[: owned_size(parameter)].sum())
        slope += float(products.sum())
    remainders = []
    try:
        for h in 0.5 ** np.arange(halvings + 1):
            for array, values, move in zip(arrays, saved, moves, strict=True):
                array[...] = values + h * move
            remainders.append(abs(evaluate()[0] - value - h * slope))
    finally:
        for array, values in zip(arrays, saved, strict=True):
            array[...] = values
    return np.asarray(-np.diff(np.log2(np.maximum(remainders, np.finfo(float).tiny))))


def _direction(parameter: Parameter | Floats, values: Floats, seed: int) -> Floats:
    """Of one sign, so that the changes do not cancel in the slope."""
    sizes = np.abs(values)
    if not isinstance(parameter, fem.Function):
        factors = np.random.default_rng(seed).uniform(0.5, 1, values.shape)
        return np.asarray(factors * np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0))
    comm, direction = parameter.function_space.mesh.comm, fem.Function(parameter.function_space)
    factors = np.random.default_rng([seed, comm.rank]).uniform(0.5, 1, values.shape)
    typical = largest(comm, sizes.max(initial=0.0)) or 1.0
    direction.x.array[:] = factors * np.where(sizes > 0, sizes, typical)
    direction.x.scatter_forward()
    return np.array(direction.x.array)
