"""How a flow is solved: the `[multiscale]` and `[solver]` tables of a case file."""

from dataclasses import dataclass
from typing import Literal

type Formulation = Literal["pressure", "density"]


@dataclass(frozen=True, kw_only=True)
class MultiscaleSettings:
    """Settings of the multiscale method. `None` follows the grid, the rock and the steps."""

    coarse_cells: tuple[int, ...] | None = None
    modes: int | Literal["auto"] = "auto"
    layers: int | None = None
    preset: Literal["default", "paper"] = "default"
    lifting: Literal["patches", "linear"] = "patches"  # of the boundary values, in the preset
    tolerance: float | None = None  # enrich until the estimated energy error is below this
    bulk: float = 0.8  # the part of the squared estimate that a pass marks; 1 is uniform
    estimate: bool | None = None  # None: only where the estimator is cheap
    correctors: bool = True
    global_solves: bool = True  # False: correctors come from patch solves alone
    global_loads: int = 12  # more sources and wells than this get local correctors
    time_scale: float | None = None  # tau in the energy A + M / tau, in seconds
