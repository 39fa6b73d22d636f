"""What a transient problem can be told beyond its form, so that it can run faster."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Mask, Sparse


@dataclass(frozen=True)
class LinearModel:
    """capacity M dw/dt + A w = the loading, where M is the space's mass, and A its energy and
    reaction.

    Without a form, this is the equation, for w = u. With one, it says that the form is nearly this
    for w = `transform(u)`, whose derivative is `slope(u)`; both act on each value of an array.
    `closed` says that A has the constants in its kernel and so little storage beside it that
    rounding would lose the mean. The mean then follows from the net load.
    """

    capacity: float = 1.0
    transform: Callable[[Floats], Floats] | None = None
    slope: Callable[[Floats], Floats] | None = None
    closed: bool = False


class Loading:
    """Loads and boundary values that a few numbers describe. A subclass supplies the numbers.

    The residual gets the term -columns @ amplitudes(readings), with readings = columns^T w. So
    a load may depend on distant values of the solution, as no form can. The boundary values are
    shapes @ boundary_values. A problem's `update` sets the numbers for each step. They are the same
    on every rank, and no method communicates.

    A multiscale space gets correctors for each named column and each shape. They are saved with
    it under those names, so a name must tell what the column holds.

    Attributes:
        columns: Sparse, with a row for each owned dof.
        shapes: Likewise. They are zero off the Dirichlet dofs, and add up to 1 on them.
        regime: The active controls, such as which wells hold a rate. With them fixed, the
            amplitudes are a smooth function of the readings alone.
        controls: All the present numbers. While they stay, earlier steps predict the next.
        regions: By name, the indicator functions of separate parts of the domain. The space gets
            them, so that each part conserves its mass.
        start_name: What the initial state is, as for the columns.
        resolution: A change of the solution below this is rounding, and has no error in time.
        capacity: The factor of the space's mass in the form's time derivative, roughly.
        corrected: `False` leaves the space as it is, around the initial state. "lifts" adds no
            correctors either, but the shapes are lifted by solves on the patches.
    """

    def __init__(
        self,
        columns: Sparse,
        shapes: Sparse = None,
        *,
        column_names: Sequence[str | None] = (),
        shape_names: Sequence[str] = (),
        regions: Mapping[str, Callable[[], Floats]] | None = None,
        start_name: str = "start",
        capacity: float = 1.0,
        corrected: bool | Literal["lifts"] = True,
    ) -> None:
        self.columns = sp.csc_array(columns)
        self.shapes = sp.csc_array((columns.shape[0], 0) if shapes is None else shapes)
        self.column_names, self.shape_names = tuple(column_names), tuple(shape_names)
        self.regions, self.start_name, self.corrected = dict(regions or {}), start_name, corrected
        self.capacity, self.resolution = capacity, 0.0
        self.boundary_values: Floats = np.zeros(self.shapes.shape[1])
        self.regime: Any = np.zeros(0, dtype=bool)
        self.controls: Floats = np.zeros(0)

    def at_rest(self, readings: Floats) -> tuple[Floats, Floats]:
        """For the initial state: what the loading stores, and the outputs before anything flows.

        An output that is a rate has NaN. The error in time is measured in these outputs; with
        none, in the solution's norm.
        """
        return np.zeros(0), np.zeros(0)

    def begin(self, readings: Floats, stored: Floats, duration: float, last: Any) -> None:
        """Choose the `regime` with which a step starts, given the state that it starts from.

        `last` is the regime of the step before, and empty in the first.
        """

    def switch(self, readings: Floats) -> bool:
        """Choose the `regime` anew for an iterate, and say whether it has changed."""
        return False

    def events(self) -> tuple[bool, float]:
        """Of the last solve: whether something in it has a lasting effect that rests on its time,
        and the longest sub-step that would not miss such a thing."""
        return False, np.inf

    def stored(self, readings: Floats) -> Floats:
        """The amounts that the loading holds at the step's end, as a wellbore does."""
        return np.zeros(0)

    def amplitudes(self, readings: Floats) -> Floats:
        """The factor of each column. In a run of several copies, each has a column of these."""
        return np.zeros(readings.shape)

    def ties(self, regime: Mask) -> Sparse:
        """T, where the derivative of the amplitudes is T T^T. A linear model needs this form."""
        return sp.csc_array((self.columns.shape[1], 0))

    def slopes(self, readings: Floats) -> tuple[Floats, Sparse, Sparse]:
        """d, L and R, where the derivative of the amplitudes is L R^T - diag(d).

        A column with a d that is not zero must be a single dof.
        """
        ties = self.ties(self.regime)
        return np.zeros(len(readings)), ties, ties

    def safe_slopes(self, readings: Floats) -> tuple[Floats, Sparse, Sparse]:
        """`slopes`, but for any that would send Newton's method away from the solution."""
        return self.slopes(readings)

    def rates(self, readings: Floats) -> Floats:
        """What flows in through each source or well, if that is of interest.

        Newton's method goes on until these have settled, and the residuals add up to far less.
        """
        return np.zeros(0)

    def outputs(self, readings: Floats, reactions: Floats) -> Floats:
        """What a step reports. A shape's reaction is the residual, tested with that shape."""
        return np.concatenate([readings, reactions])

    def pulled_back(
        self,
        readings: Floats,
        on_amplitudes: Floats,
        on_outputs: Floats | None = None,
        on_stored: Floats | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        """For a gradient. Given a number's derivatives by the amplitudes, the outputs and `stored`:
        those by the readings, by what `begin` was given as stored, and by any own parameters."""
        diagonal, left, right = self.slopes(readings)
        on_readings = right @ (left.T @ on_amplitudes) - diagonal * on_amplitudes
        return on_readings, np.zeros(0), np.zeros(0)
