"""What the form of a step must be, and a backward-Euler form as a stage of a better scheme."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from cem_dolfinx.errors import InputError
from cem_dolfinx.kernels.integrals import CompiledForm, assign
from cem_dolfinx.parallel import largest, norm
from cem_dolfinx.solve.loading import LinearModel

_SAME = 1e-9


def as_stage(F: ufl.Form, earlier: Mapping[fem.Function, fem.Function], carry: Any) -> ufl.Form:
    """F + carry * (F - F with each function replaced by the `earlier` one)."""
    holding = [i for i in F.integrals() if earlier.keys() & extract_coefficients(i.integrand())]
    differences = (
        integral.reconstruct(carry * (integrand - ufl.replace(integrand, earlier)))
        for integral, integrand in ((i, i.integrand()) for i in holding)
    )
    return ufl.Form([*F.integrals(), *differences])


def check_time_terms(
    F: ufl.Form | None,
    u: fem.Function,
    previous: list[fem.Function],
    sizes: list[fem.Constant],
    linear: LinearModel | None,
) -> None:
    if F is None:
        if linear is None or linear.transform is not None:
            raise InputError("F: without a form, give a `linear` model with no transform")
        return
    if not isinstance(F, ufl.Form):
        raise InputError("F: expected a form with a test function and no trial function")
    if not previous or not all(
        isinstance(f, fem.Function) and f is not u and f.function_space == u.function_space
        for f in previous
    ):
        raise InputError("previous: expected one or more Functions in the space of u, other than u")
    if previous[-1] not in F.coefficients():
        raise InputError("F does not depend on `previous`")
    if not sizes or not all(isinstance(size, fem.Constant) for size in sizes):
        raise InputError("dt: expected the Constant in F that holds the step's size")
    if sizes[0] not in F.constants():
        raise InputError("F does not depend on dt, so it would not follow the steps")


def require_backward_euler(
    F: ufl.Form, u: fem.Function, previous: fem.Function, dt: fem.Constant, compiler: dict[str, Any]
) -> None:
    """Refuse a form in which the last state is more than the start of the time derivative.

    The derivative by that state must go as 1 / dt; or not change, if F is multiplied by dt.
    """
    V, direction = u.function_space, fem.Function(u.function_space)
    slope, comm = CompiledForm(ufl.derivative(F, previous, direction), compiler), V.mesh.comm
    saved = [(array, array.copy()) for array in (u.x.array, previous.x.array, dt.value)]
    start = u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs].copy()
    noise = np.random.default_rng(comm.rank).uniform(size=(3, len(start)))
    noise *= 1e-2 * (largest(comm, np.abs(start).max(initial=0.0)) or 1.0)
    try:
        for function, values in zip((u, previous, direction), noise, strict=True):
            assign(function, values + start)
        loads = []
        for factor in (1.0, 2.0):
            dt.value = factor * saved[2][1]
            loads.append(slope.assemble_vector())
    finally:
        for array, values in saved:
            array[...] = values
    # The rows of a mixed form may each be scaled in their own way.
    misfit = np.minimum(np.abs(loads[0] - loads[1]), np.abs(loads[0] - 2 * loads[1]))
    if norm(comm, misfit) > _SAME * norm(comm, loads[0]):
        raise InputError(
            "time_tolerance: F must be a step of backward Euler, in which `previous` stands only "
            "in the time derivative. Write u in its place elsewhere; the steps are then of second "
            "order."
        )
