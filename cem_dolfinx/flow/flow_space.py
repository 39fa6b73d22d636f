"""The multiscale space of a flow model."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from cem_dolfinx import MultiscaleSpace
from cem_dolfinx.arrays import Floats
from cem_dolfinx.clock import untimed
from cem_dolfinx.flow.discrete.discretisation import Discretisation
from cem_dolfinx.flow.discrete.forms import jit_options
from cem_dolfinx.flow.model import CornerPointGrid, FlowModel, Grid, Well, is_range
from cem_dolfinx.flow.settings import Formulation, MultiscaleSettings
from cem_dolfinx.parallel import on_root, warn
from cem_dolfinx.progress import Progress

_UNCUT = 1e-3


def build_space(
    flow: Discretisation,
    settings: MultiscaleSettings,
    formulation: Formulation,
    load_from: Path | None,
    progress: Progress,
    share_eigenvalues: bool,
) -> MultiscaleSpace:
    """Build or load the basis for resolved settings. Collective."""
    model, mesh, forms = flow.model, flow.mesh, flow.forms
    assert settings.coarse_cells is not None
    assert settings.layers is not None
    indices, origins, sizes = [], [], []
    for nodes, count, cells in zip(
        model.grid.nodes, settings.coarse_cells, mesh.cells, strict=True
    ):
        edges = np.arange(count + 1) * (len(nodes) - 1) // count
        indices.append(np.searchsorted(edges, cells, side="right") - 1)
        origins.append(nodes[edges][indices[-1]])
        sizes.append(np.diff(nodes[edges])[indices[-1]])
    labels = np.ravel_multi_index(tuple(indices), settings.coarse_cells).astype(np.int32)
    owned = np.arange(len(labels), dtype=np.int32)

    paper = settings.preset == "paper"
    if settings.lifting == "linear" and not paper:
        warn(flow.comm, 'multiscale.lifting has no effect without multiscale.preset = "paper"')
    initial_density = paper and formulation == "pressure"
    with untimed():
        energy, reaction = forms.energy(initial_density), forms.reaction()
        forms.compile(energy)  # so that the space finds it in the cache
        if paper:
            boxes = mesh.cell_function(*origins), mesh.cell_function(*sizes)
            weight = forms.spectral_weight(*boxes, initial_density)
        else:
            weight = forms.flat_weight(mesh.cell_function(*_slopes(sizes, settings.coarse_cells)))
        weight = None if weight is None else forms.compile(weight)
        mass = forms.compile(forms.mass())
        compiled_reaction = None if reaction is None else forms.compile(reaction)
    c = model.fluid.compressibility
    return MultiscaleSpace(
        energy,
        blocks=dolfinx.mesh.meshtags(mesh.mesh, mesh.mesh.topology.dim, owned, labels),
        bcs=flow.loads.bcs,
        modes=settings.modes,
        layers=settings.layers,
        weight=weight,
        reaction=compiled_reaction if paper else None,
        exchange=None if paper else compiled_reaction,
        mass=mass,
        time_scale=settings.time_scale / c if settings.time_scale and c else None,
        variant="constraint" if paper else "rescaled",
        global_solves=settings.global_solves,
        global_loads=settings.global_loads,
        load_from=load_from,
        inputs=on_root(flow.comm, lambda: _inputs(model, settings)),
        share_eigenvalues=share_eigenvalues,
        jit_options=jit_options(),
        progress=progress,
    )


def lifts_on_patches(flow: Discretisation, settings: MultiscaleSettings) -> bool:
    """Whether a space without correctors has boundary values to lift by patch solves."""
    return (
        settings.preset == "paper" and settings.lifting == "patches" and bool(flow.model.boundary)
    )


def as_saved(flow: Discretisation, settings: MultiscaleSettings, basis: Path) -> MultiscaleSettings:
    """The settings, with a saved basis's blocks and layers where they leave those to the defaults.

    The defaults may differ from one release to the next. Collective.
    """
    saved = on_root(flow.comm, lambda: MultiscaleSpace.saved_inputs(basis))
    if saved.get("grid") != on_root(flow.comm, lambda: _inputs(flow.model, settings)["grid"]):
        return settings
    with suppress(KeyError, ValueError):
        blocks, layers = saved["multiscale.coarse_cells"].split(), int(saved["multiscale.layers"])
        coarse_cells = settings.coarse_cells or tuple(map(int, blocks))
        return replace(settings, coarse_cells=coarse_cells, layers=settings.layers or layers)
    return settings


def _slopes(sizes: list[Floats], counts: tuple[int, ...]) -> list[Floats]:
    """Along each axis, the mean of the sum of the hats' squared slopes.

    The hats are flat along an axis that is not cut into blocks, so that thin layers, which are easy
    to cross, do not make every mode along them look like a channel.
    """
    is_cut = [count > 1 or max(counts) == 1 for count in counts]
    mean = 2 * (2 / 3) ** (sum(is_cut) - 1)
    widest = np.max([size for size, cut in zip(sizes, is_cut, strict=True) if cut], axis=0)
    # An uncut axis counts as wide, not as endless: some cells may conduct along it alone.
    return [
        mean / size**2 if cut else _UNCUT / widest**2
        for size, cut in zip(sizes, is_cut, strict=True)
    ]


def _inputs(model: FlowModel, settings: MultiscaleSettings) -> dict[str, str]:
    """What the basis depends on, under the names that a case file uses."""
    grid, rock = model.grid, model.rock
    wells = [number for well in model.wells for number in _numbers_of(well, grid)]
    cells: list[Any] = [*grid.spacing, grid.thickness]
    if isinstance(grid, CornerPointGrid):
        cells += [grid.volumes, grid.pore_multipliers, *vars(grid.connections).values()]
    scheme = {} if model.scheme == "elements" else {"solver.scheme": model.scheme}
    fractures = [
        [*f.lower, *f.upper, f.aperture, f.permeability, f.porosity] for f in model.fractures
    ]
    return scheme | {
        "grid": digest(*cells),
        "rock.active": digest(np.broadcast_to(rock.active, grid.cells)),
        "rock.permeability": digest(
            *(np.broadcast_to(rock.permeability_along(a), grid.cells) for a in range(grid.dim))
        ),
        "rock.porosity": digest(np.broadcast_to(rock.porosity, grid.cells)),
        "fluid.viscosity": digest(model.fluid.viscosity),
        "fluid.compressibility": digest(model.fluid.compressibility),
        "set of fractures": digest(fractures),
        **({"set of wells": digest(wells)} if settings.preset == "paper" else {}),
        "set of pressure faces in boundary": " ".join(sorted(model.boundary)),
        "multiscale.preset": settings.preset,
        "multiscale.coarse_cells": " ".join(map(str, settings.coarse_cells or ())),
        "multiscale.modes": str(settings.modes),
        "multiscale.layers": str(settings.layers),
        "time.step (set multiscale.time_scale to keep a basis across steps)": digest(
            settings.time_scale or 0.0
        ),
    }


def _numbers_of(well: Well, grid: Grid) -> list[float]:
    if is_range(well.cells):
        cells = [part.indices(n) for part, n in zip(well.cells, grid.cells, strict=True)]
        return [*np.ravel(cells), well.radius, well.skin, *(well.indices or ())]
    return [*np.ravel(well.cells), well.radius, well.skin, *(well.indices or ())]


def digest(*arrays: Any) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        # Single precision hides the last bit, which depends on the units in the case file.
        hashed.update(np.ascontiguousarray(array, dtype="<f4").ravel().data)
    return hashed.hexdigest()[:16]
