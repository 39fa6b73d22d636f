"""CEM-GMsFEM for high-contrast problems, on FEniCSx.

This level solves any UFL form. `cem_dolfinx.flow` is the compressible flow model, and
`cem_dolfinx.case` reads its case files.
"""

from importlib.metadata import PackageNotFoundError, version

from cem_dolfinx.requirements_check import require_dolfinx

require_dolfinx()

from cem_dolfinx.errors import CemWarning, InputError, SolverError  # noqa: E402
from cem_dolfinx.rom.model import ReducedModel  # noqa: E402
from cem_dolfinx.rom.scenario import PreparedScenario  # noqa: E402
from cem_dolfinx.solve.adjoint.taylor import taylor_test  # noqa: E402
from cem_dolfinx.solve.candidates import CandidateResponses  # noqa: E402
from cem_dolfinx.solve.fine_grid import FineGrid  # noqa: E402
from cem_dolfinx.solve.loading import LinearModel, Loading  # noqa: E402
from cem_dolfinx.solve.nodal_laws import NodalLaws  # noqa: E402
from cem_dolfinx.solve.preconditioner import MultiscalePreconditioner  # noqa: E402
from cem_dolfinx.solve.problem import MultiscaleProblem  # noqa: E402
from cem_dolfinx.solve.space import MultiscaleSpace  # noqa: E402
from cem_dolfinx.solve.transient import TransientProblem  # noqa: E402

try:
    __version__ = version("cem-dolfinx")
except PackageNotFoundError:  # run from a source tree that was not installed
    __version__ = "unknown"

__all__ = [
    "CandidateResponses",
    "CemWarning",
    "FineGrid",
    "InputError",
    "LinearModel",
    "Loading",
    "MultiscalePreconditioner",
    "MultiscaleProblem",
    "MultiscaleSpace",
    "NodalLaws",
    "PreparedScenario",
    "ReducedModel",
    "SolverError",
    "TransientProblem",
    "taylor_test",
]
