"""Single-phase compressible flow on a box or a corner-point grid, in SI units."""

from cem_dolfinx.flow.defaults import resolved_settings
from cem_dolfinx.flow.factors import Factors, Gradient
from cem_dolfinx.flow.memory import expected_memory
from cem_dolfinx.flow.model import (
    FlowModel,
    Fluid,
    Fracture,
    Grid,
    Group,
    GroupControl,
    Hydrostatic,
    LinearPressure,
    Rock,
    Schedule,
    ShutIn,
    Source,
    Well,
    WellControl,
)
from cem_dolfinx.flow.multiscale_run import MultiscaleRun
from cem_dolfinx.flow.norms import ErrorNorms
from cem_dolfinx.flow.placement import Placement
from cem_dolfinx.flow.report import StepReport
from cem_dolfinx.flow.reservoir import Reservoir
from cem_dolfinx.flow.run import Run
from cem_dolfinx.flow.scenarios import Scenarios
from cem_dolfinx.flow.settings import MultiscaleSettings
from cem_dolfinx.flow.validation import check_model

__all__ = [
    "ErrorNorms",
    "Factors",
    "FlowModel",
    "Fluid",
    "Fracture",
    "Gradient",
    "Grid",
    "Group",
    "GroupControl",
    "Hydrostatic",
    "LinearPressure",
    "MultiscaleRun",
    "MultiscaleSettings",
    "Placement",
    "Reservoir",
    "Rock",
    "Run",
    "Scenarios",
    "Schedule",
    "ShutIn",
    "Source",
    "StepReport",
    "Well",
    "WellControl",
    "check_model",
    "expected_memory",
    "resolved_settings",
]
