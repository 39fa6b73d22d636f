"""Time schemes whose every stage is a backward-Euler solve.

With m the stored mass, a stage solves (m(u) - m*) / duration + A(u) = 0. It starts from
m* = m(last) + carry * (m(last) - m(earlier)), so every scheme here conserves mass exactly.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    end: float  # its time, as a part of the step
    carry: float
    weight: float  # of its rates in the step's mean


@dataclass(frozen=True)
class Scheme:
    """The error that a step makes is about `error_constant` * S^2 * step * sum of c_j k_j.

    The k_j are the rates of change at its start and at each stage, and the c_j are `differences`.
    S = (M + duration A)^-1 M damps what is stiff as the scheme does. The constant fits the true
    error of u' = -z u for every z > 0: within a factor of 2 for Euler, and within 25% for SDIRK2.
    """

    duration: float  # of each stage, as a part of the step
    stages: tuple[Stage, ...]
    differences: tuple[float, ...]
    error_constant: float


BACKWARD_EULER = Scheme(1.0, (Stage(1.0, 0.0, 1.0),), (-1.0, 1.0), 0.75)

# Alexander's two-stage method: second order, L-stable, and with one matrix for both stages.
_GAMMA = 1 - 0.5**0.5
SDIRK2 = Scheme(
    _GAMMA,
    (Stage(_GAMMA, 0.0, 1 - _GAMMA), Stage(1.0, 1 / _GAMMA - 2, _GAMMA)),
    (1 / _GAMMA, -1 / _GAMMA - 1 / (1 - _GAMMA), 1 / (1 - _GAMMA)),
    0.145,
)
