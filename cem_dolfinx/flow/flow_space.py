"""The multiscale space of a flow model."""

import hashlib
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from cem_dolfinx import MultiscaleSpace
from cem_dolfinx.clock import untimed
from cem_dolfinx.flow.discretisation import Discretisation
from cem_dolfinx.flow.forms import jit_options
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.settings import Formulation, MultiscaleSettings
from cem_dolfinx.progress import Progress


def build_space(
    flow: Discretisation,
    settings: MultiscaleSettings,
    formulation: Formulation,
    load_from: Path | None,
    progress: Progress,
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
    initial_density = paper and formulation == "pressure"
    with untimed():
        boxes = mesh.cell_function(*origins), mesh.cell_function(*sizes)
        energy, reaction = forms.energy(initial_density), forms.reaction()
        forms.compile(energy)  # so that the space finds it in the cache
        weight = forms.compile(forms.spectral_weight(*boxes, initial_density))
        mass = forms.compile(forms.mass())
        compiled_reaction = None if reaction is None else forms.compile(reaction)
    c = model.fluid.compressibility
    return MultiscaleSpace(
        energy,
        blocks=dolfinx.mesh.meshtags(mesh.mesh, model.grid.dim, owned, labels),
        bcs=flow.loads.bcs,
        modes=settings.modes,
        layers=settings.layers,
        weight=weight,
        reaction=compiled_reaction,
        mass=mass,
        time_scale=settings.time_scale / c if settings.time_scale and c else None,
        variant="constraint" if paper else "rescaled",
        global_solves=settings.global_solves,
        load_from=load_from,
        inputs=_inputs(model, settings),
        jit_options=jit_options(),
        progress=progress,
    )


def _inputs(model: FlowModel, settings: MultiscaleSettings) -> dict[str, str]:
    """What the basis depends on, under the names that a case file uses."""
    grid, rock = model.grid, model.rock
    wells = [
        [
            *(n for s, size in zip(w.cells, grid.cells, strict=True) for n in s.indices(size)),
            w.radius,
            w.skin,
        ]
        for w in model.wells
    ]
    fractures = [
        [*f.lower, *f.upper, f.aperture, f.permeability, f.porosity] for f in model.fractures
    ]
    return {
        "grid": _digest(*grid.spacing, grid.thickness),
        "rock.active": _digest(np.broadcast_to(rock.active, grid.cells)),
        "rock.permeability": _digest(
            *(np.broadcast_to(rock.permeability_along(a), grid.cells) for a in range(grid.dim))
        ),
        "rock.porosity": _digest(np.broadcast_to(rock.porosity, grid.cells)),
        "fluid.viscosity": _digest(model.fluid.viscosity),
        "fluid.compressibility": _digest(model.fluid.compressibility),
        "set of fractures": _digest(fractures),
        "set of wells": _digest(wells),
        "set of pressure faces in boundary": " ".join(sorted(model.boundary)),
        "multiscale.preset": settings.preset,
        "multiscale.coarse_cells": " ".join(map(str, settings.coarse_cells or ())),
        "multiscale.modes": str(settings.modes),
        "multiscale.layers": str(settings.layers),
        "time.step (set multiscale.time_scale to keep a basis across steps)": _digest(
            settings.time_scale or 0.0
        ),
    }


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        # Single precision hides the last bit, which depends on the units in the case file.
        digest.update(np.asarray(array, dtype="<f4").tobytes())
    return digest.hexdigest()[:16]
