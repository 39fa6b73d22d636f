"""What the flow demos share: units, options, the comparison with the fine grid, and its figure."""

import argparse
import json
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from cem_dolfinx.flow import ErrorNorms, FlowModel, Fluid, MultiscaleSettings, Reservoir

BAR, DAY, MILLIDARCY = 1e5, 86400.0, 9.869233e-16
OIL = Fluid(viscosity=5e-3, compressibility=1e-8, reference_density=850, reference_pressure=2e7)
IS_ROOT = MPI.COMM_WORLD.rank == 0


def options_for(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="the full size, not the quick one")
    parser.add_argument("--out", type=Path, default=Path("results", name), help="output folder")
    return parser


def column(i: int, j: int, dim: int = 3) -> tuple[slice, ...]:
    """The cells at (i, j), from top to bottom."""
    return (slice(i, i + 1), slice(j, j + 1), slice(None))[:dim]


def report(out: Path, numbers: dict[str, Any], figure: Figure | None = None) -> None:
    """On rank 0, print the numbers and save them, with the figure."""
    if not IS_ROOT:
        return
    out.mkdir(parents=True, exist_ok=True)
    (out / "numbers.json").write_text(json.dumps(numbers, indent=2))
    for name, value in numbers.items():
        if not isinstance(value, dict | list):
            print(f"{name:32}", f"{value:.3g}" if isinstance(value, float) else value)
    if figure is not None:
        figure.savefig(out / "figure.png", dpi=110)
    print(f"Results are in {out}")


def compare(model: FlowModel, settings: MultiscaleSettings, out: Path) -> None:
    """Run both methods step by step, and report the errors with the paper's kind of figure."""
    reservoir = Reservoir(model)
    multiscale, fine = reservoir.multiscale_run(settings), reservoir.fine_run()
    errors = ErrorNorms(reservoir)
    for _ in model.step_sizes:
        multiscale.advance()
        fine.advance()
        errors.add(multiscale, fine)

    ours, theirs = multiscale.summary(), fine.summary()
    numbers = errors.summary() | {
        "fine_dofs": theirs["dofs"],
        "fine_seconds": theirs["seconds"],
        "most_newton_iterations": max(ours["newton_iterations"]),
    }
    numbers |= {key: ours[key] for key in ("dofs", "offline_seconds", "online_seconds")}
    numbers["mass_balance"] = ours["mass_balance"]
    pressures = fine.pressure(), multiscale.pressure()  # collective, but only rank 0 gets them
    report(out, numbers, _boxes(model, *pressures) if IS_ROOT else None)


def _boxes(model: FlowModel, fine: Any, multiscale: Any) -> Figure:
    fine, multiscale = (uniform_filter(p, 2)[1:, 1:, 1:] / BAR for p in (fine, multiscale))
    permeability = np.broadcast_to(model.rock.permeability / MILLIDARCY, model.grid.cells)
    pressures = Normalize(*np.percentile(fine, [0.1, 99.9]))
    difference = multiscale - fine
    largest = max(np.abs(face).max() for face in _outside(difference))
    panels = [
        ("Permeability (mD)", permeability, "cividis", LogNorm()),
        ("Fine grid (bar)", fine, "turbo", pressures),
        ("CEM-GMsFEM (bar)", multiscale, "turbo", pressures),
        ("Difference (bar)", difference, "RdBu_r", Normalize(-largest, largest)),
    ]
    figure = Figure(figsize=(16, 5), layout="constrained")
    figure.suptitle(f"After {sum(model.step_sizes) / DAY:g} days")
    ends = [nodes[-1] for nodes in model.grid.nodes]
    row = figure.subplots(1, 4, subplot_kw={"projection": "3d"})
    for axes, (title, values, colours, norm) in zip(row, panels, strict=True):
        axes.set(xlim=(0, ends[0]), ylim=(0, ends[1]), zlim=(ends[2], 0), title=title)
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.set_box_aspect(ends, zoom=0.9)
        axes.locator_params(nbins=3)
        if values is permeability and len(np.unique(values)) <= 2:  # its faces would show little
            _draw_conductors(axes, model)
            continue
        norm.autoscale_None(values.ravel())
        scale = ScalarMappable(norm, colormaps[colours])
        points = [_outside(x) for x in np.meshgrid(*model.grid.nodes, indexing="ij")]
        for *xyz, face in zip(*points, _outside(values), strict=True):
            colouring = {"facecolors": scale.to_rgba(face), "shade": False, "antialiased": False}
            axes.plot_surface(*xyz, rstride=1, cstride=1, linewidth=0, **colouring)
        figure.colorbar(scale, ax=axes, location="bottom", shrink=0.8)
    return figure


def _outside(values: NDArray[np.float64]) -> list[NDArray[np.float64]]:
    """The three faces of the box that the viewer sees."""
    return [values[:, :, 0], values[:, 0, :], values[-1, :, :]]


def _draw_conductors(axes: Any, model: FlowModel) -> None:
    axes.set_title("Fractures" if model.fractures else "Channels and inclusions")
    permeability = np.broadcast_to(model.rock.permeability, model.grid.cells)
    cells = np.nonzero(permeability > permeability.min())
    x, y, z = (nodes[index] for nodes, index in zip(model.grid.nodes, cells, strict=True))
    axes.scatter(x, y, z, c=z, marker="s", s=(170 / len(permeability)) ** 2, linewidths=0)
    for fracture in model.fractures:
        ranges = zip(model.grid.nodes, fracture.lower, fracture.upper, strict=True)
        corners = np.meshgrid(*(x[np.unique([low, high])] for x, low, high in ranges))
        axes.plot_surface(*map(np.squeeze, corners), alpha=0.6, edgecolor="black", linewidth=0.4)
