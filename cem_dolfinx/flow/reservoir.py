"""The way in to the flow solvers."""

from pathlib import Path

from mpi4py import MPI

from cem_dolfinx import FineGrid
from cem_dolfinx.clock import Clock
from cem_dolfinx.compiler import require_toolchain
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.discrete.forms import jit_options
from cem_dolfinx.flow.elements.scheme import Elements
from cem_dolfinx.flow.flow_problem import FlowProblem, check_formulation
from cem_dolfinx.flow.model import CellRange, FlowModel
from cem_dolfinx.flow.multiscale_run import MultiscaleRun, multiscale_run
from cem_dolfinx.flow.outline import made_on_root
from cem_dolfinx.flow.run import Run
from cem_dolfinx.flow.settings import Formulation, MultiscaleSettings
from cem_dolfinx.flow.two_point.scheme import TwoPointScheme
from cem_dolfinx.flow.validation import check_model
from cem_dolfinx.machine import return_freed_memory
from cem_dolfinx.names import as_path
from cem_dolfinx.parallel import anywhere, single_threaded
from cem_dolfinx.progress import Progress, silent


class Reservoir:
    """A flow model on a distributed mesh. Construction, and every method, is collective."""

    def __init__(self, model: FlowModel | None, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        """Only rank 0's `model` is read, so the others may give `None` and spare its memory."""

        def checked() -> FlowModel:
            if model is None:
                raise InputError("model: rank 0 needs one")
            check_model(model)
            return model

        known = made_on_root(comm, checked)
        require_toolchain(comm)
        self.model, self._is_everywhere = model or known, not anywhere(comm, model is None)
        with single_threaded():
            self._flow = (Elements if known.scheme == "elements" else TwoPointScheme)(known, comm)
        self._flow.is_everywhere = self._is_everywhere
        return_freed_memory()

    def piece(self) -> tuple[CellRange, FlowModel]:
        """This rank's box of cells, and a model with the grid and the rock of that box alone."""
        return self._flow.mesh.box, self._flow.piece

    def fine_run(self, *, formulation: Formulation = "pressure") -> Run:
        """A run on the fine grid, at step 0."""
        flow, forms, clock = self._flow, self._flow.forms, Clock(self._flow.comm)
        check_formulation(flow, formulation)
        grid = FineGrid(
            flow.mesh.space,
            bcs=flow.loads.bcs,
            energy=forms.energy(),
            reaction=forms.reaction(),
            mass=forms.mass(),
            lumped=True,
            jit_options=jit_options(),
        )
        with clock.running():
            # DOLFINx's problems leave their options behind, so no user's prefix may be ours.
            problem = FlowProblem(flow, grid, formulation, petsc_options_prefix="cem_fine_")
        return Run(problem, clock)

    def multiscale_run(
        self,
        settings: MultiscaleSettings = MultiscaleSettings(),
        *,
        formulation: Formulation = "pressure",
        basis: str | Path | None = None,
        progress: Progress = silent,
    ) -> MultiscaleRun:
        """Do the offline work, and return a run at step 0.

        The basis is loaded from the folder `basis`, or built and saved there if that is empty.
        """
        check_formulation(self._flow, formulation)
        folder = None if basis is None else as_path(basis)
        return multiscale_run(
            self._flow, settings, formulation, folder, progress, self._is_everywhere
        )
