"""What one time step reports without touching the fine grid."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class StepReport:
    """One finished step, in SI units and the same on every rank.

    Rates are volumes per time at the reference density, positive into the rock, and averaged
    over the step. Pressures are those at its end.
    """

    step: int  # counted from 1
    time: float
    newton_iterations: int
    substeps: int  # into which it was divided
    well_rates: dict[str, float]
    well_pressures: dict[str, float]
    boundary_rates: dict[str, float]
    probe_pressures: dict[str, float]
    final_well_rates: dict[str, float] = field(default_factory=dict)  # at the step's end
    well_modes: dict[str, str] = field(default_factory=dict)  # what each holds then
