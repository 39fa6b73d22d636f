"""The iterations of the iterative coarse solver, against the unknowns and the contrast.

    mpiexec -n 2 python benchmarks/coarse_solver.py [--blocks 8 16 30] [--contrasts 1e2 1e8]

The rock is a channel field in blocks of 4³ cells, with one layer. The load is random, and the
residual falls by 1e-11. 30 blocks a side need 14 GB, and five minutes for each contrast.
"""

import argparse
import gc
import warnings

from mpi4py import MPI

import numpy as np
from running import header, row

from cem_dolfinx.blocks import sharing
from cem_dolfinx.case import channel_field
from cem_dolfinx.coarse import sparse_solver
from cem_dolfinx.flow import FlowModel, Fluid, Grid, MultiscaleSettings, Reservoir, Rock
from cem_dolfinx.solve.space import offline_of


def coarse_matrix(blocks: tuple[int, ...], contrast: float):
    cells = tuple(4 * count for count in blocks)
    rock = Rock(channel_field(cells, contrast=contrast, seed=7) * 1e-15, 0.2)
    model = FlowModel(Grid.uniform(cells, 20.0), rock, Fluid(5e-3, 1e-8, 850, 2e7), 2e7, (6e5,))
    settings = MultiscaleSettings(coarse_cells=blocks, layers=1, estimate=False)
    with warnings.catch_warnings(action="ignore"):
        offline = offline_of(Reservoir(model).multiscale_run(settings).space)
    return offline.galerkin.step_matrix(offline.options.mass_factor).base


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--blocks", nargs="+", type=int, default=[8, 16, 30])
    parser.add_argument("--contrasts", nargs="+", type=float, default=[1e2, 1e4, 1e6, 1e8])
    options, comm = parser.parse_args(), MPI.COMM_WORLD
    sharing.WHOLE_LIMIT = sparse_solver.FACTOR_LIMIT = 0
    if comm.rank == 0:
        header("Unknowns", *(f"Contrast {contrast:.0e}" for contrast in options.contrasts))
    for count in options.blocks:
        iterations = []
        for contrast in options.contrasts:
            matrix = coarse_matrix((count,) * 3, contrast)
            sizes = np.sqrt(matrix.diagonal())
            matrix.solve(sizes * np.random.default_rng(comm.rank).normal(size=len(sizes)))
            iterations.append(matrix.solver.iterations)
            del matrix
            gc.collect()
        unknowns = comm.allreduce(len(sizes))
        if comm.rank == 0:
            row(unknowns, *iterations)
