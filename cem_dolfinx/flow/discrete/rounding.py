"""What is lost when a small change of pressure is added to a large absolute one."""

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.discrete.discretisation import Discretisation
from cem_dolfinx.parallel import largest, summed

_SAFE, AT_REST = 1e-6, 1e-12  # of the absolute pressure: a change that is large enough; or none


def rounding_error(flow: Discretisation, excess: Floats) -> float:
    """The relative energy error of these pressures as absolute numbers, if any. Collective."""
    datum = flow.potential.datum
    change = largest(flow.comm, np.abs(excess).max(initial=0.0))
    if not AT_REST * datum < change < _SAFE * datum:
        return 0.0
    field = fem.Function(flow.mesh.space)
    energy, squares = (
        flow.forms.compile(ufl.action(ufl.action(flow.forms.energy(), field), field)),
        [],
    )
    for values in (excess + datum - datum - excess, excess):
        flow.forms.assign(field, values)
        squares.append(fem.assemble_scalar(energy))
    lost, whole = summed(flow.comm, squares)
    return float(np.sqrt(lost / whole)) if whole > 0 else 0.0
