"""Which parameters matter: the share of the forecast's spread that each explains by itself."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.stats import rankdata

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.flow import FlowModel
from cem_dolfinx.flow.model import cell_index
from cem_dolfinx.study.parameters import Parameters
from cem_dolfinx.study.simulator import Rows

LEAST_MEMBERS = 5
_ROUNDING = 1e-9  # of the range: a spread this small is none


def ranking(
    parameters: Parameters, model: FlowModel, vectors: Iterable[Floats], curves: Floats
) -> list[tuple[str, float, str, float]]:
    """For each parameter: its share, the curve of which it explains most, and its share there.

    A share is a squared rank correlation, less what chance gives. Each value counts by its
    variance, with pressures measured by their whole range, and rates by the largest.
    A field stands here by its mean, and by its values at the wells and probes.
    """
    named, rows, curves = dict(_features(parameters, model)), Rows(model), np.nan_to_num(curves)
    values = np.array([[vector[own].mean() for own in named.values()] for vector in vectors])
    features, chance = _standard_ranks(values), 1 / (len(curves) - 1)
    sizes = {
        "pressure": np.ptp(curves[:, list(rows.pressure.values())]),
        "rate": np.abs(curves[:, list(rows.rate.values())]).max(initial=0),
    }
    explained, totals = {}, []
    for name, quantity, row in rows.forecast():
        variances = (curves[:, row] / (sizes[quantity] or 1.0)).var(axis=0)
        if variances.max() > _ROUNDING**2:
            squares = ((features.T @ _standard_ranks(curves[:, row])) ** 2 - chance) / (1 - chance)
            explained[f"{quantity} of {name}"] = squares @ variances
            totals.append(variances.sum())
    found, titles = [], list(explained)
    for name, own in zip(named, np.transpose(list(explained.values())), strict=False):
        share, most = max(own.sum(), 0.0) / sum(totals), int(own.argmax())
        found.append((name, float(share), titles[most], float(max(own[most], 0.0) / totals[most])))
    return sorted(found, key=lambda entry: -entry[1])


def _features(parameters: Parameters, model: FlowModel) -> Iterator[tuple[str, Indices]]:
    """Each one's name, and the entries of the vector that it is the mean of."""
    places = {well.name: well.cells for well in model.wells} | dict(model.probes)
    for group in parameters.groups:
        entries = np.arange(parameters.count)[group.entries]
        yield from zip(group.labels(), entries[:, None], strict=False)
        if group.owners is not None and not group.names:
            yield f"{group.title}, mean", entries
            for name, cells in places.items():
                owners = group.owners[cell_index(cells, model.grid)]
                if (owners >= 0).any():
                    yield f"{group.title}, at {name}", entries[owners[owners >= 0]]


def _standard_ranks(values: Floats) -> Floats:
    ranks = rankdata(values, axis=0) - (len(values) + 1) / 2
    sizes = np.linalg.norm(ranks, axis=0)
    return np.asarray(ranks / np.where(sizes, sizes, 1))
