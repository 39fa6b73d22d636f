"""What the kinds of error estimate have in common, and what they need of a solved step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from cem_dolfinx.accuracy.defect import Linearisation
from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.blocks.functions import BlockFunctions

type State = dict[str, Any]

POOR = 0.05  # an estimate above this gives a warning
BLOCK_TABLES = ("indicators", "block_errors")  # entries of a state that only rank 0 holds
_SAMPLES = 4


class SolvedStep(Protocol):
    """A solution in the multiscale space, not yet accepted. Fields and loads are owned values."""

    @property
    def mass_factor(self) -> float:
        """The factor of the mass in the operator of a linear model."""

    @property
    def regime(self) -> Mask:
        """That of the loading."""

    @property
    def controls(self) -> Floats | None:
        """All its data, if a few numbers are known to say that."""

    def unknown(self) -> Floats: ...

    def fine_residual(self) -> Floats:
        """What the solution leaves of the fine-grid equations of a linear model."""

    def residual_at(self, field: Floats, offsets: Mapping[fem.Function, Floats]) -> Floats:
        """The form's residual at another field, with offsets added to some of its functions."""

    def linearisation(self, at: Floats | None) -> Linearisation:
        """The form's Jacobian at a field; or else the one that is kept."""


@dataclass(frozen=True)
class Assessment:
    """The squared error that enrichment can remove, its goal, and the functions that would."""

    square: float
    goal: float
    estimate: float  # relative
    functions: Callable[[], list[BlockFunctions]] = list
    amount: float = 0.0  # of each of them in the solution, as far as that is known


@dataclass(frozen=True)
class Errors:
    """Relative energy errors, summed over the steps. `None` is what an estimate cannot tell."""

    total: float
    on_blocks: Floats | None = None  # on rank 0: squares, which add up to that of the total
    localisation: float | None = None


@dataclass(frozen=True)
class Accuracy:
    """The estimate of a run so far: the root of the steps' squared energy errors, relative.

    Attributes:
        estimate: Infinite if the check of a step did not converge.
        localisation: The part that more layers would remove, for a linear model.
        indicators: For each owned cell, its block's part; their squares add up to the estimate's.
        passes: Of enrichment: the step, the pass, the functions added, the unknowns, the estimate.
    """

    estimate: float
    localisation: float | None
    indicators: Floats | None
    passes: list[tuple[float, ...]]


class Estimate(ABC):
    """For each step: `assess` after every solve, then `accept` once. Everything is collective."""

    most_passes = 40
    most_kept = 24

    @abstractmethod
    def assess(self, step: SolvedStep, number: int) -> Assessment | None:
        """`number` counts the steps from 1. `None` asks for no enrichment."""

    @abstractmethod
    def accept(self, step: SolvedStep, number: int) -> None: ...

    @abstractmethod
    def errors(self) -> Errors: ...

    def improved(self, field: Floats) -> tuple[Floats, float]:
        """The accepted solution plus its error, if that is known; and the part of it that stays."""
        return field, 1.0

    def discard(self) -> None:  # noqa: B027  (there may be nothing to forget)
        """Forget a step that was assessed, and has then failed."""

    def mark(self) -> Callable[[], None]:
        """A function that forgets the steps from now on, as far as they would mislead."""
        return lambda: None

    def state(self) -> tuple[State, State]:
        """The owned values of fields, and the values that all ranks share."""
        return {}, {}

    def restore(self, fields: State, shared: State) -> None:  # noqa: B027  (there may be no state)
        """Entries that another kind of estimate has saved, or has not, are passed over."""


def sampled_steps(count: int) -> dict[int, float]:
    """A few of the steps, with the number of steps that each stands for."""
    numbers = np.unique(np.linspace(1, count, _SAMPLES).round().astype(int))
    return dict(zip(numbers.tolist(), np.diff(numbers, prepend=0).tolist(), strict=True))


def relative(square: float, reference: float) -> float:
    return float(np.sqrt(square / reference)) if reference > 0 else np.inf if square else 0.0
