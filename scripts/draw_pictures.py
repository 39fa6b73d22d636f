"""Draw the manual's pictures into docs/pictures, on one rank.

    python scripts/draw_pictures.py FOLDER

FOLDER is the one in which the commands of docs/first-study.md have run.
"""

import argparse
import csv
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from PIL import Image

from cem_dolfinx import MultiscaleProblem, MultiscaleSpace
from cem_dolfinx.case import channel_field

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
CELLS, BLOCKS = 80, 8
DAY, BAR = 86400.0, 1e5


def save(figure: Figure, name: str) -> None:
    """With a palette, which makes the file several times smaller."""
    path = PICTURES / f"{name}.png"
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(96).save(path, optimize=True)


def draw_basis() -> None:
    domain = mesh.create_unit_square(MPI.COMM_SELF, CELLS, CELLS, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    rock = channel_field((CELLS, CELLS), contrast=1e4, seed=3, background=1.0)
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    kappa.interpolate(lambda x: rock[tuple((x[:2] * CELLS).astype(int))])
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9), V)]
    u, v = fem.Function(V), ufl.TestFunction(V)
    energy = kappa * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx
    space = MultiscaleSpace(energy, bcs=bcs, blocks=(BLOCKS, BLOCKS))
    MultiscaleProblem(energy == v * ufl.dx, u, space).solve()

    nodes = tuple(np.rint(V.tabulate_dof_coordinates()[:, :2] * CELLS).astype(int).T)
    function, solution = np.zeros((2, CELLS + 1, CELLS + 1))
    function[nodes] = np.abs(space.basis_function(BLOCKS * BLOCKS // 2 + BLOCKS // 2).x.array)
    solution[nodes] = u.x.array
    panels = {
        "Channels of contrast 10⁴, and blocks": (rock, "Greys"),
        "One basis function": (np.sqrt(function), "Blues"),
        f"A solution with {space.dimension} unknowns": (solution, "viridis"),
    }
    figure = Figure(figsize=(9.6, 3.6), layout="constrained")
    for axes, (title, (values, colours)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(values.T, cmap=colours, origin="lower", extent=(0, BLOCKS, 0, BLOCKS))
        axes.set(xticks=range(BLOCKS), yticks=range(BLOCKS))
        axes.set_title(title, fontsize=11)
        axes.tick_params(length=0, labelbottom=False, labelleft=False)
        axes.grid(colours != "viridis")
    save(figure, "basis")


def rows_of(path: Path, well: str) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if well in row.values()]


def draw_forecast(folder: Path) -> None:
    figure = Figure(figsize=(9.6, 3), layout="constrained")
    for axes, well in zip(figure.subplots(1, 3, sharey=True), ("P1", "P2", "P3"), strict=True):
        for command, label, colour in (("ensemble", "Before", "0.85"), ("match", "After", "C0")):
            rows = rows_of(folder / f"results/STUDY-{command}/forecast.csv", well)
            rows = [row for row in rows if "pressure_pa" in row.values()]
            times, low, high = np.array(
                [[row[key] for key in ("time_s", "q10", "q90")] for row in rows], dtype=float
            ).T
            band = times / DAY, low / BAR, high / BAR
            axes.fill_between(*band, color=colour, label=f"{label} the match")
        rows = rows_of(folder / "study_observed.csv", well)
        measured = np.array([[r["time [day]"], r["pressure [bar]"]] for r in rows], dtype=float)
        axes.plot(*measured.T, "k.", label="Measured")
        axes.set(title=well, xlabel="Day")
    figure.axes[0].set_ylabel("Pressure (bar)")
    figure.axes[0].legend(frameon=False, loc="lower left")
    save(figure, "forecast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    draw_forecast(parser.parse_args().folder)
    draw_basis()
