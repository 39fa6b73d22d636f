"""Where a deck's wells act otherwise than in OPM Flow, which shuts one that cannot flow."""

from bisect import bisect_right
from collections.abc import Iterator

from cem_dolfinx.flow.model import FlowModel, WellControl
from cem_dolfinx.flow.report import StepReport


class RestartWatch:
    """Finds the wells that stop at their pressure limit, and flow again under the same control."""

    def __init__(self, model: FlowModel) -> None:
        self._model = model
        self._stopped_under: dict[str, WellControl] = {}
        self._named: set[str] = set()

    def warnings(self, report: StepReport) -> Iterator[str]:
        middle = report.time - self._model.step_sizes[report.step - 1] / 2
        for well in self._model.wells:
            control = well.controls[bisect_right(well.controls, middle, key=lambda c: c.time) - 1]
            if report.well_rates[well.name] == 0:
                self._stopped_under[well.name] = control
            elif self._stopped_under.get(well.name) is control and well.name not in self._named:
                self._named.add(well.name)
                yield (
                    f"step {report.step}: well {well.name!r} had stopped at its pressure limit, "
                    "and flows again. OPM Flow keeps such a well shut unless WTEST or a new "
                    "control opens it; to have that, shut it with WELOPEN."
                )
