"""One basis, then a map of candidate sites: where does one more producer add the most?

    mpiexec -n 2 python demos/placement.py [--full]

The basis knows nothing of the wells, so a candidate costs only its own local correctors.
"""

import time
from dataclasses import replace

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from support import BAR, DAY, MILLIDARCY, OIL, column, options_for, report

from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import FlowModel, Grid, Reservoir, Rock, Well, WellControl

options = options_for(__doc__, "placement").parse_args()
n, spacing = (360, 8) if options.full else (96, 8)
permeability = channel_field((n, n), contrast=300, seed=5)
producing = (WellControl(pressure=180 * BAR),)
model = FlowModel(
    grid=Grid.uniform((n, n), 20.0, thickness=20.0),
    rock=Rock(permeability * MILLIDARCY, porosity=0.2),
    fluid=OIL,
    initial_pressure=216 * BAR,
    step_sizes=(14 * DAY,) * 12,
    wells=(
        Well("I", column(n // 8, n // 8, 2), 0.1, (WellControl(pressure=240 * BAR),)),
        Well("P", column(n // 2, 3 * n // 4, 2), 0.1, producing),
    ),
)
run = Reservoir(model).multiscale_run(formulation="density")
produced_now = -sum(each.well_rates["P"] for each in run.finish()) * 14 * DAY

along = range(spacing // 2, n, spacing)
sites = [Well(f"{i}, {j}", column(i, j, 2), 0.1, producing) for i in along for j in along]
started = time.perf_counter()
result = run.placement(sites)
seconds = time.perf_counter() - started

# What a site takes from the old producer is no gain.
gains = -(result.rates + result.well_rates["P"]) @ np.array(model.step_sizes) - produced_now
best = np.argsort(-gains)[:5]

# Check the best site on the fine grid.
drilled = Reservoir(replace(model, wells=(*model.wells, sites[best[0]])))
fine = drilled.fine_run(formulation="density")
exact = np.array([each.well_rates[sites[best[0]].name] for each in fine.finish()])

figure = Figure(figsize=(12, 5), layout="constrained")
maps = {"Permeability (mD)": permeability, "Added production (m³)": gains.reshape(len(along), -1)}
for axes, (title, values) in zip(figure.subplots(1, 2), maps.items(), strict=True):
    image = axes.imshow(values.T, origin="lower", extent=(0, 20 * n, 0, 20 * n), norm=LogNorm())
    figure.colorbar(image, ax=axes)
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)")
    marked = [(well.name, well) for well in model.wells]
    for label, well in marked + [(str(rank), sites[site]) for rank, site in enumerate(best, 1)]:
        place = [20.0 * (part.start + 0.5) for part in well.cells]
        axes.text(*place, label, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "w"})
figure.suptitle(f"The five best of {len(sites)} sites, beside the injector I and the producer P")

numbers = {
    "sites": len(sites),
    "best_site": sites[best[0]].name,
    "best_over_median_gain": float(gains.max() / np.median(gains)),
    "seconds_for_each_site": seconds / len(sites),
    "seconds_for_one_fine_run": fine.summary()["seconds"],
    "rate_error": float(np.abs(result.rates[best[0]] / exact - 1).max()),
}
report(options.out, numbers, figure)
