"""Properties that are worked out once for each dof, and not in every cell around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats


@dataclass(frozen=True)
class NodalLaws:
    """A cheaper form with the value and the derivatives of F, such as one that looks up a table.

    Each law is a state of F, a Function of `form`, and what gives that Function's `x.array` from
    the state's. The form's derivative sees only the state itself. So a law gives the tangent of a
    property, a + b u, as its a and its b.
    """

    form: ufl.Form
    laws: Sequence[tuple[fem.Function, fem.Function, Callable[[Floats], Floats]]]


class AppliedLaws:
    """Keeps the laws' Functions current. Nothing here communicates."""

    def __init__(
        self, laws: Sequence[tuple[fem.Function, fem.Function, Callable[[Floats], Floats]]]
    ) -> None:
        self._laws, self._applied_to = laws, [np.empty(0)] * len(laws)
        self.targets = [target for _, target, _ in laws]

    def refresh(self) -> None:
        for n, (state, target, law) in enumerate(self._laws):
            if not np.array_equal(state.x.array, self._applied_to[n]):
                target.x.array[:] = law(state.x.array).ravel()
                self._applied_to[n] = state.x.array.copy()
