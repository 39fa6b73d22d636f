"""What is worked out from the cells' pressures at each step: averages, and the fluid in place."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.arrays import Indices
from cem_dolfinx.flow.model import CornerPointGrid, FlowModel, Well, WellControl, cell_index
from cem_dolfinx.flow.physics.groups import control_at
from cem_dolfinx.flow.physics.hydrostatics import density_at, pressure_below
from cem_dolfinx.flow.physics.network import cell_centres, cell_volumes
from cem_dolfinx.flow.physics.wells import well_indices
from cem_dolfinx.flow.report import StepReport
from cem_dolfinx.output.fields import Floats, active_cells

BLOCK_AVERAGES = ("WBP", "WBP4", "WBP5", "WBP9")
MODES = ("shut", "stopped", "rate", "pressure", "reservoir rate", "tubing", "group")
_AROUND = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)])


def before(time: float) -> float:
    """A moment in the step that ends then, although a control's time may have been rounded."""
    return time * (1 - 1e-12)


def control_before(well: Well, time: float) -> WellControl:
    return control_at(well.controls, before(time))


class Measures:
    """Each is kept as `[step, method, ...]`, from step 0; NaN where the pressures were not at hand.

    `regions` has the mean pressure, the fluid in place and the pore volume: of the whole rock, and
    then of each of `region_numbers`. `blocks` has the `BLOCK_AVERAGES` of each well, and
    `modes` the place of its active control in `MODES`.
    """

    def __init__(self, model: FlowModel, methods: tuple[str, ...]) -> None:
        self._model, self._methods = model, methods
        self._steps: dict[str, list[Floats]] = {}

    def start(self, earlier: Mapping[str, Floats], steps: int) -> None:
        """With this many steps of an earlier `state`. That of release 0.1 has no measures."""
        unknown = self._measured(0.0, None, None)
        for name, blank in unknown.items():
            blanks = [np.array([blank] * len(self._methods))] * steps
            self._steps[name] = list(earlier[name]) if name in earlier else blanks

    def add(
        self, time: float, reports: Mapping[str, StepReport], pressures: Mapping[str, Floats]
    ) -> None:
        found = [self._measured(time, reports.get(m), pressures.get(m)) for m in self._methods]
        for name, steps in self._steps.items():
            steps.append(np.array([each[name] for each in found]))

    def state(self) -> dict[str, Floats]:
        return {name: np.array(steps) for name, steps in self._steps.items()}

    @cached_property
    def region_numbers(self) -> Indices:
        return np.unique(self._labels[self._labels > 0])

    def _measured(
        self, time: float, report: StepReport | None, pressures: Floats | None
    ) -> dict[str, Floats]:
        model = self._model
        found = {
            "regions": np.full((1 + len(self.region_numbers), 3), np.nan),
            "blocks": np.full((len(model.wells), len(BLOCK_AVERAGES)), np.nan),
            "probes": np.full(len(model.probes), np.nan),
            "final_rates": np.full(len(model.wells), np.nan),
            "modes": np.full(len(model.wells), np.nan),
        }
        if report is not None:
            names = [well.name for well in model.wells]
            found["final_rates"][:] = [report.final_well_rates[name] for name in names]
            found["modes"][:] = [MODES.index(report.well_modes[name]) for name in names]
        if pressures is None:
            return found
        found["regions"] = self._in_regions(pressures[self._active])
        # In a box they serve only as the wells' pressures at time zero.
        is_needed = report is None or isinstance(model.grid, CornerPointGrid)
        for number, blocks in enumerate(self._blocks if is_needed else ()):
            control = control_before(model.wells[number], time)
            is_shut = control.shut or found["modes"][number] == MODES.index("shut")
            found["blocks"][number] = blocks.averages(pressures, control, is_shut=is_shut)
        for number, box in enumerate(model.probes.values() if report is None else ()):
            cells = cell_index(box, model.grid)
            volumes = cell_volumes(model.grid, cells) * self._active[cells]
            found["probes"][number] = _mean(np.nan_to_num(pressures[cells]), volumes)
        return found

    def _in_regions(self, pressures: Floats) -> Floats:
        fluid = self._model.fluid
        pores = self._pores * np.exp(self._stretch * (pressures - fluid.reference_pressure))
        amounts = pores * density_at(fluid, pressures)
        amounts /= fluid.reference_density * fluid.volume_factor
        sums = np.array([np.bincount(self._labels, v) for v in (pores * pressures, amounts, pores)])
        sums = np.column_stack([sums.sum(axis=1), sums[:, self.region_numbers]])
        sums[0] /= np.where(sums[2] > 0, sums[2], np.nan)
        return sums.T

    @cached_property
    def _active(self) -> NDArray[np.bool_]:
        return active_cells(self._model)

    @cached_property
    def _labels(self) -> Indices:
        grid = self._model.grid
        if not isinstance(grid, CornerPointGrid):
            return np.zeros(self._active.sum(), np.int64)
        return np.broadcast_to(grid.regions.get("FIPNUM", 1), grid.cells)[self._active]

    @cached_property
    def _pores(self) -> Floats:
        return pore_volumes(self._model)[self._active]

    @cached_property
    def _stretch(self) -> Floats:
        return np.broadcast_to(self._model.rock.compressibility, self._active.shape)[self._active]

    @cached_property
    def _blocks(self) -> list["_WellBlocks"]:
        return [_WellBlocks(self._model, n, self._active) for n in range(len(self._model.wells))]


def pore_volumes(model: FlowModel) -> Floats:
    """At the fluid's reference pressure, and without the fractures'."""
    grid = model.grid
    factors = grid.pore_multipliers if isinstance(grid, CornerPointGrid) else 1.0
    return np.where(active_cells(model), cell_volumes(grid) * model.rock.porosity * factors, 0.0)


class _WellBlocks:
    """A well's cells, and the eight around each in the plane across the well."""

    def __init__(self, model: FlowModel, number: int, active: NDArray[np.bool_]) -> None:
        well, self._fluid = model.wells[number], model.fluid
        cells = cell_index(well.cells, model.grid)
        self._indices = well_indices(model, number, active).ravel()
        completions = well.from_rock.completions if well.from_rock else (None,) * len(cells[0])
        places = np.repeat(np.array(cells)[..., np.newaxis], len(_AROUND), axis=2)
        for row, completion in enumerate(completions):
            across = [axis for axis in range(3) if axis != (completion.axis if completion else 2)]
            places[across, row] += _AROUND.T
        inside = np.clip(places, 0, np.reshape(model.grid.cells, (-1, 1, 1)) - 1)
        self._places = tuple(inside)
        self._exists = (inside == places).all(axis=0) & active[self._places]
        depths = cell_centres(model.grid, self._places)[..., 2]
        datum = depths[:1, :1] if well.datum_depth is None else well.datum_depth
        self._heads = model.gravity * (datum - depths)

    def averages(self, pressures: Floats, control: WellControl, *, is_shut: bool) -> Floats:
        """At the datum depth, by the open cells' indices. A cell counts as much as its ring."""
        weights = self._indices * (control.index_factors or 1.0)
        around = np.where(self._exists, pressures[self._places], self._fluid.reference_pressure)
        if not is_shut:  # as in OPM Flow, a shut well has no column of fluid
            own = around[:, :1]
            around = around + pressure_below(self._fluid, own, self._heads) - own
        centre = _mean(around[:, 0], weights)

        def ring(size: int) -> float:
            shares = weights[:, np.newaxis] * self._exists[:, 1 : size + 1]
            return _mean(around[:, 1 : size + 1], shares)

        four, eight = np.nan_to_num([ring(4), ring(8)], nan=centre)
        return np.array([centre, four, (centre + four) / 2, (centre + eight) / 2])


def _mean(values: Floats, weights: Floats) -> float:
    return float((values * weights).sum() / weights.sum()) if weights.any() else np.nan
