"""The way in to the flow solvers."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from cem_dolfinx.compiler import require_toolchain
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.discretisation import Discretisation
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.multiscale_run import MultiscaleRun, prepare
from cem_dolfinx.flow.run import Run, make_stepper
from cem_dolfinx.flow.settings import Formulation, MultiscaleSettings
from cem_dolfinx.flow.stepper import Frame
from cem_dolfinx.flow.validation import check_model
from cem_dolfinx.names import as_path
from cem_dolfinx.parallel import fail_together, single_threaded
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.solve.fine import FineTrial


class Reservoir:
    """A flow model on a distributed mesh. Construction, and every method, is collective."""

    def __init__(self, model: FlowModel, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        with fail_together(comm):
            check_model(model)
            rock = model.rock
            if (
                model.fluid.table
                or np.any(rock.permeability_modulus)
                or np.any(rock.compressibility)
            ):
                raise InputError(
                    "the solvers do not take fluid.table, rock.permeability_modulus or "
                    "rock.compressibility"
                )
        require_toolchain(comm)
        self.model = model
        with single_threaded():
            self._flow = Discretisation(model, comm)

    def fine_run(self, *, formulation: Formulation = "pressure") -> Run:
        """A run on the fine grid, at step 0."""
        flow = self._flow
        self._compile(formulation)
        forms, loads, clock = flow.forms, flow.loads, flow.untimed.sibling()
        reaction = forms.reaction()
        stiffness = forms.energy() if reaction is None else forms.energy() + reaction
        compiled = flow.compile(stiffness), flow.compile(forms.mass())
        start = flow.initial_unknown(formulation)
        with clock.running():
            trial = FineTrial(*compiled, loads.fixed, "fine_")
            frame = Frame(
                loads.faces,
                start * ~loads.fixed,
                np.zeros(loads.faces.shape[1]),
                trial.track(loads.on_nodes),
                np.ones(len(start)),
            )
            stepper = make_stepper(flow, trial, frame, formulation, "fine_")
        return Run(flow, self.model, stepper, clock)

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
        self._compile(formulation)
        folder = None if basis is None else as_path(basis)
        prepared = prepare(self._flow, settings, formulation, folder, progress)
        return MultiscaleRun(self._flow, self.model, prepared)

    def _compile(self, formulation: Formulation) -> None:
        if formulation not in ("pressure", "density"):
            raise InputError(f'formulation: expected "pressure" or "density", got {formulation!r}')
        if formulation == "pressure":
            _ = self._flow.forms.compiled_residual
