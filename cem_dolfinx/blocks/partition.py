"""Ways to group the cells of a mesh into coarse blocks."""

from collections.abc import Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.errors import InputError
from cem_dolfinx.messages import asked_of_root, from_root, listed_on_root, to_root
from cem_dolfinx.parallel import fail_together, largest, smallest

type Blocks = Sequence[int] | int | dolfinx.mesh.MeshTags
"""Boxes along each axis, a number of parts for the graph partitioner, or a tag for each cell."""


def label_cells(mesh: dolfinx.mesh.Mesh, blocks: Blocks) -> NDArray[np.int64]:
    """The block of each owned cell, numbered from 0 without gaps. Collective."""
    if isinstance(blocks, dolfinx.mesh.MeshTags):
        labels = _from_tags(mesh, blocks)
    elif isinstance(blocks, int | np.integer):
        labels = _from_graph(mesh, int(blocks))
    else:
        labels = _from_boxes(mesh, blocks)
    present, places = np.unique(labels, return_inverse=True)
    used = np.unique(np.concatenate([present, *listed_on_root(mesh.comm, present)]))
    return np.asarray(asked_of_root(mesh.comm, present, used.searchsorted))[places]


def owned_cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def corner_count(mesh: dolfinx.mesh.Mesh) -> int:
    return int(mesh.ufl_cell().num_vertices)


def cell_midpoints(mesh: dolfinx.mesh.Mesh) -> Floats:
    """The midpoints of the owned cells."""
    nodes = mesh.geometry.dofmaps[0][: owned_cell_count(mesh)]
    points = mesh.geometry.x[:, : mesh.geometry.dim]
    return np.asarray(sum(points[corner] for corner in nodes.T) / nodes.shape[1])


def _from_tags(mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags) -> Indices:
    cells = owned_cell_count(mesh)
    with fail_together(mesh.comm):
        if tags.dim != mesh.topology.dim:
            raise InputError(f"blocks: the tags mark entities of dimension {tags.dim}, not cells")
        owned = tags.indices < cells
        if owned.sum() < cells:
            raise InputError("blocks: every cell needs a tag, and some have none")
    labels = np.empty(cells, dtype=np.int64)
    labels[tags.indices[owned]] = tags.values[owned]
    return labels


def _from_boxes(mesh: dolfinx.mesh.Mesh, counts: Sequence[int]) -> Indices:
    dim = mesh.geometry.dim
    if len(counts) != dim or any(n < 1 or n != int(n) for n in counts):
        raise InputError(f"blocks: expected {dim} positive whole numbers, got {tuple(counts)}")
    nodes = mesh.geometry.x[:, :dim]
    lower = smallest(mesh.comm, nodes.min(axis=0, initial=np.inf))
    upper = largest(mesh.comm, nodes.max(axis=0, initial=-np.inf))
    extent = np.where(upper > lower, upper - lower, 1.0)
    # The nudge decides midpoints that lie on a box face the same way on every rank.
    boxes = ((cell_midpoints(mesh) - lower) / extent * counts + 1e-9).astype(np.int64)
    return np.asarray(np.ravel_multi_index(tuple(boxes.T), tuple(counts), mode="clip"))


def _from_graph(mesh: dolfinx.mesh.Mesh, parts: int) -> Indices:
    """Partition on one rank, in the input order, so that the number of ranks has no effect."""
    comm, cells = mesh.comm, owned_cell_count(mesh)
    total = mesh.topology.index_map(mesh.topology.dim).size_global
    if not 1 <= parts <= total:
        raise InputError(f"blocks: cannot make {parts} blocks from {total} cells")
    corners = corner_count(mesh)
    vertices = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][:cells, :corners]]
    origin = mesh.topology.original_cell_index[:cells]
    vertices, labels = to_root(comm, total, origin, vertices.astype(np.int64)), None
    with fail_together(comm):
        if comm.rank == 0:
            partition = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, 2)
            found = partition(MPI.COMM_SELF, parts, [mesh.topology.cell_type], [vertices.ravel()])
            labels = found.array
    return np.asarray(from_root(comm, labels, origin))
