"""One method's whole run as arrays over time, from which tables and pictures are made."""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Indices
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.output.fields import Floats
from cem_dolfinx.output.history import History
from cem_dolfinx.output.measures import Measures


@dataclass(frozen=True, eq=False)
class Outcome:
    """In SI units. The first axis is the step, from time zero, at which nothing flows yet."""

    model: FlowModel
    times: Floats
    well_rates: Floats  # into the rock, averaged over the step
    final_rates: Floats  # at its end
    well_pressures: Floats
    well_modes: Floats  # see `Measures`
    face_rates: Floats
    probe_pressures: Floats
    block_pressures: Floats  # see `Measures`
    region_numbers: Indices
    mean_pressures: Floats  # of the whole rock, and then of each region
    in_place: Floats
    pore_volumes: Floats

    def totals(self, rates: Floats) -> Floats:
        """The volumes so far, for mean rates."""
        return np.asarray(np.cumsum(np.diff(self.times, prepend=0.0) * rates.T, axis=-1).T)

    @property
    def injected(self) -> Floats:
        return self.totals(np.maximum(self.well_rates, 0).sum(axis=1))

    @property
    def produced(self) -> Floats:
        return self.totals(np.maximum(-self.well_rates, 0).sum(axis=1))


def outcomes(model: FlowModel, history: History, measures: Measures) -> dict[str, Outcome]:
    measured, tables = measures.state(), history.state()
    count = len(measured["regions"])

    def of(method: int) -> Outcome:
        def column(kind: str, quantity: int, first: Floats) -> Floats:
            later = tables[kind][:, method, :, quantity] if len(first) else np.zeros((count - 1, 0))
            return np.vstack([first, later])

        blocks, regions = measured["blocks"][:, method], measured["regions"][:, method]
        rates = column("well", 0, np.zeros(len(model.wells)))
        final = measured["final_rates"][:, method]
        return Outcome(
            model,
            np.array([0.0, *history.times])[:count],
            rates,
            np.where(np.isnan(final), rates, final),
            column("well", 1, blocks[0, :, 0]),
            measured["modes"][:, method],
            column("face", 0, np.zeros(len(model.boundary))),
            column("probe", 0, measured["probes"][0, method]),
            blocks,
            measures.region_numbers,
            *regions.transpose(2, 0, 1),
        )

    return {name: of(number) for number, name in enumerate(history.methods)}
