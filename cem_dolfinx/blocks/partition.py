"""Ways to group the cells of a mesh into coarse blocks."""

from collections.abc import Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats, Indices, offsets_of
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import fail_together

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
    used = np.unique(np.concatenate(mesh.comm.allgather(np.unique(labels))))
    return np.searchsorted(used, labels)


def owned_cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_midpoints(mesh: dolfinx.mesh.Mesh) -> Floats:
    """The midpoints of the owned cells."""
    nodes = mesh.geometry.dofmaps[0][: owned_cell_count(mesh)]
    midpoints: Floats = mesh.geometry.x[:, : mesh.geometry.dim][nodes].mean(axis=1)
    return midpoints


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
    lower = np.min(mesh.comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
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
    corners = dolfinx.cpp.mesh.cell_num_entities(mesh.topology.cell_type, 0)
    vertices = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][:cells, :corners]]
    pieces = comm.gather((mesh.topology.original_cell_index[:cells], vertices))
    labels = None
    with fail_together(comm):
        if pieces is not None:
            order = np.argsort(np.concatenate([index for index, _ in pieces]))
            vertices = np.concatenate([piece for _, piece in pieces])[order].astype(np.int64)
            partition = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, 2)
            found = partition(MPI.COMM_SELF, parts, [mesh.topology.cell_type], [vertices.ravel()])
            ends = offsets_of([len(index) for index, _ in pieces])[1:-1]
            labels = np.split(found.array[np.argsort(order)], ends)
    return np.asarray(comm.scatter(labels))
