"""What each mechanism of the solvers buys: the work of a few small runs, with it switched off.

    python benchmarks/mechanisms.py [NAME ...]

Work is counted, and not timed: residuals, Jacobians, multigrid cycles and products with P.
"""

import sys
import warnings
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from running import header, row

from cem_dolfinx import flow
from cem_dolfinx.accuracy.pace import Pace
from cem_dolfinx.case import channel_field
from cem_dolfinx.solve.spaces.coarse import CoarseSpace
from cem_dolfinx.solve.spaces.multigrid import KeptPreconditioner
from cem_dolfinx.solve.steps import nonlinear
from cem_dolfinx.solve.steps.anderson import Anderson
from cem_dolfinx.solve.steps.convergence import Convergence
from cem_dolfinx.solve.steps.equation import Equation
from cem_dolfinx.solve.steps.guess import Extrapolation
from cem_dolfinx.solve.steps.kept_jacobian import KeptJacobian
from cem_dolfinx.solve.steps.newton import _Solve
from cem_dolfinx.solve.steps.predictor import Predictor

BAR, DAY = 1e5, 86400.0
SWITCHES = {
    "nothing": None,
    "Anderson": (Anderson, "mixed", lambda self, x, residual, weights: (0.0, residual)),
    "predictor": (Predictor, "fitted", lambda self: None),
    "linear predictor": (
        nonlinear,
        "CorrectedExtrapolation",
        lambda given, _: Extrapolation(given),
    ),
    "confirming residual": (Convergence, "is_confirmed", lambda *_: False),
    "count of waste": (_Solve, "wasted", lambda self: 0),
    "adapted Jacobian": (KeptJacobian, "_adapt", lambda *_: False),
    "fewer looks": (Pace, "is_due", lambda *_: True),
}
COUNTED = [
    (Equation, "residual"),
    (Equation, "jacobian"),
    (KeptPreconditioner, "apply"),
    (CoarseSpace, "expand"),
]


def models() -> dict[str, flow.FlowModel]:
    cells, control = (20, 20, 10), flow.WellControl
    wells = (
        flow.Well("I", np.s_[2:3, 2:3, :], 0.1, (control(rate=300 / DAY),)),
        flow.Well("P", np.s_[17:18, 16:17, :], 0.1, (control(pressure=170 * BAR),)),
    )
    rock = flow.Rock(1e-15 * channel_field(cells, contrast=1e3, seed=1, background=1.0), 0.1)
    fluid, steps = flow.Fluid(1e-3, 1e-8, 850.0, 200 * BAR), (2 * DAY,) * 20
    linear = flow.FlowModel(
        flow.Grid.uniform(cells, 20.0), rock, fluid, 200 * BAR, steps, wells=wells
    )
    rows = [(p * BAR, 0.8 * p, 1e-5 + 5e-8 * p) for p in range(10, 400, 20)]
    limited = control(rate=-3e3 / DAY, pressure_limit=60 * BAR), control(20 * DAY, 500 / DAY)
    gas = replace(
        linear,
        fluid=flow.Fluid.from_table(rows, 160.0, 200 * BAR),
        wells=(wells[0], replace(wells[1], controls=limited)),
        step_sizes=tuple(DAY * np.array([1, 1, 2, 4, 6, 6] * 2)),
        scheme="two-point",
        time_tolerance=0.005,
    )
    return {"linear": linear, "gas": gas}


def work_of(run: flow.Run) -> str:
    counts: Counter[str] = Counter()

    def counting(owner: type, name: str):
        method = getattr(owner, name)

        def counted(*arguments, **keywords):
            counts[name] += 1
            return method(*arguments, **keywords)

        return patch.object(owner, name, counted)

    with ExitStack() as stack:
        for owner, name in COUNTED:
            stack.enter_context(counting(owner, name))
        run.rerun().finish()
    return f"{counts['residual']} / {counts['jacobian']} / {counts['apply'] + counts['expand']}"


def main() -> None:
    warnings.simplefilter("ignore")
    runs = {
        f"{name}, {kind}": getattr(flow.Reservoir(model), f"{kind}_run")()
        for name, model in models().items()
        for kind in ("fine", "multiscale")
    }
    for run in runs.values():
        run.rerun().finish()
    header("Off: residuals / Jacobians / cycles or products", *runs)
    for name in sys.argv[1:] or SWITCHES:
        with ExitStack() as stack:
            if SWITCHES[name]:
                stack.enter_context(patch.object(*SWITCHES[name]))
            row(name, *map(work_of, runs.values()))


if __name__ == "__main__":
    main()
