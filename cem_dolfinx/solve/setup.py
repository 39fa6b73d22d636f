"""An equation made ready in its space: the work that all runs of a problem share."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from cem_dolfinx.accuracy.aggregates import Aggregates
from cem_dolfinx.accuracy.enrichment import is_online
from cem_dolfinx.accuracy.local_estimate import Estimators
from cem_dolfinx.arrays import Floats
from cem_dolfinx.basis.offline import Offline
from cem_dolfinx.blocks.layout import fixed_dofs
from cem_dolfinx.coarse.basis_matrix import DenseBase, Modal
from cem_dolfinx.coarse.galerkin import AddedFunctions, GalerkinSpace
from cem_dolfinx.errors import InputError
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.solve.fine_grid import FineGrid
from cem_dolfinx.solve.pilot import PilotRun, plain
from cem_dolfinx.solve.space import MultiscaleSpace, follow, loaded_of, offline_of, resets_of
from cem_dolfinx.solve.spaces.coarse import CoarseSpace, ModalSpace
from cem_dolfinx.solve.spaces.fine import FineBoundary, FineSpace
from cem_dolfinx.solve.spaces.fitting import Fitting
from cem_dolfinx.solve.spaces.lifting import ShapeLifts, ValueLifts
from cem_dolfinx.solve.spaces.trial import Boundary
from cem_dolfinx.solve.steps.equation import Equation
from cem_dolfinx.solve.steps.stepper import Discrete

type Space = MultiscaleSpace | FineGrid

_MODAL_BORDER = 0.1  # of the basis: more added functions than this take most of a step anyway
_MODAL_LIMIT = 3200  # unknowns up to which diagonalising costs less than the basis


class Setup:
    """Construction and every method are collective."""

    discrete: Discrete
    start: Floats  # the coordinates with which a run begins

    def __init__(
        self,
        equation: Equation,
        space: Space,
        bcs: Sequence[fem.DirichletBC] | None,
        *,
        initial: Floats,
        durations: Sequence[float] = (),
        pilot: PilotRun | None = None,
        may_enrich: bool = True,
        prefix: str,
        ksp_options: Mapping[str, Any],
        progress: Progress = silent,
    ) -> None:
        V = space.function_space
        if equation.u.function_space != V:
            raise InputError(
                "u and the test function of F must be in the function space of `space`"
            )
        self.equation, self.space, self.initial = equation, space, initial
        self.bcs = list(space.bcs if bcs is None else bcs)
        self._durations, self._may_enrich = durations, may_enrich
        self._pilot = pilot
        self.galerkin: GalerkinSpace | None = None
        self.groups: list[AddedFunctions] = []
        self.holds_start = False  # whether `start` stands for the initial state
        self._successor: Setup | None = None
        self._primal: Setup | None = None  # from which `with_equation` has made this
        fixed = fixed_dofs(V, self.bcs)
        if isinstance(space, FineGrid):
            if equation.linear is not None and not {"energy", "mass"} <= space.forms.keys():
                raise InputError("linear: the fine grid needs the forms `energy` and `mass`")
            is_linear, loading = equation.linear is not None, equation.loading
            trial = FineSpace(space, fixed, prefix, ksp_options, linear=is_linear)
            boundary = FineBoundary(fixed, self.bcs, equation.u, loading)
            self.discrete = Discrete(equation, trial, boundary, trial.track(loading.columns))
            self.start, self.holds_start = initial, True
            self.destroy = trial.destroy
            return
        offline, self._resets, self._loaded = offline_of(space), resets_of(space), loaded_of(space)
        if V.mesh.comm.allreduce(int(np.any(fixed != offline.galerkin.layout.fixed_on_mesh))):
            raise InputError("bcs: they must fix the same dofs as those that built the space")
        if equation.linear is not None and offline.galerkin.mass is None:
            raise InputError("linear: the space needs a `mass` form")
        self._in_multiscale_space(offline, progress)

    @property
    def is_current(self) -> bool:
        """Whether the space is still the one that this was made for."""
        if isinstance(self.space, FineGrid):
            return True
        is_same = offline_of(self.space).galerkin is self.galerkin
        return is_same and resets_of(self.space) == self._resets

    def update_space(self) -> None:
        # A linear model is made of the space's matrices as they were, and must not visit the grid.
        if isinstance(self.space, MultiscaleSpace) and self.equation.linear is None:
            follow(self.space)

    def with_equation(self, equation: Equation, groups: list[AddedFunctions]) -> "Setup":
        """For another equation with no loading and no boundary values, in this same space."""
        other, trial = copy.copy(self), self.discrete.trial
        other.equation, other.groups, other.holds_start = equation, groups, True
        other._primal, other._successor = self, None
        other.discrete = Discrete(equation, trial, _Zero(), lambda: None, self.discrete.lasting)
        other.start = np.zeros(
            len(self.start)
            + sum(
                sign * group.functions.count
                for sign, each in ((1, groups), (-1, self.groups))
                for group in each
            )
        )
        return other

    def renewed(self) -> "Setup":
        """The same for the space as it is now."""
        if self._primal is not None:
            primal = self._primal.renewed()
            return primal.with_equation(self.equation, primal.groups)
        if self._successor is None or not self._successor.is_current:
            self._successor = Setup(
                self.equation,
                self.space,
                self.bcs,
                initial=self.initial,
                durations=self._durations,
                pilot=self._pilot,
                may_enrich=self._may_enrich,
                prefix="",
                ksp_options={},
            )
        return self._successor

    @cached_property
    def estimators(self) -> Estimators:
        assert self.galerkin is not None
        loading = self.equation.loading
        return Estimators(
            self.galerkin.forms, lambda regime: (loading.columns @ loading.ties(regime)).tocsc()
        )

    @cached_property
    def aggregates(self) -> Aggregates:
        assert self.galerkin is not None
        return Aggregates(self.galerkin.layout, self.galerkin.forms.step(self._mass_factor))

    def _in_multiscale_space(self, offline: Offline, progress: Progress) -> None:
        equation, loading, linear = self.equation, self.equation.loading, self.equation.linear
        self.galerkin = galerkin = offline.galerkin
        self._mass_factor = factor = offline.options.mass_factor
        boundary: Boundary = ValueLifts(offline, self.bcs, equation.u)
        if equation.has_loading:
            fitting = Fitting(offline, loading, linear, self.initial)
            pilot = self._pilot if linear and offline.options.global_solves else None
            key = fitting.key_of(pilot.name(loading)) if pilot and fitting.is_local else ""
            fitting.fit(self._durations, progress, key)
            self.start, self.holds_start = fitting.start_coordinates(), True
            if loading.shapes.shape[1] or not galerkin.layout.comm.allreduce(
                int(galerkin.layout.fixed.any())
            ):
                boundary = ShapeLifts(loading, fitting.lifts)
                if pilot and key and galerkin.span_of(key) is None:
                    with plain(offline, equation, boundary) as run:
                        functions = pilot.correctors(offline, run, self.start, self.initial)
                    galerkin.add([AddedFunctions(key, functions)])
                    self.start = fitting.start_coordinates()
        else:
            galerkin.remove(lambda group: is_online(group) and group not in self._loaded)
            self.start = np.zeros(galerkin.size)
        self.groups = list(galerkin.groups)

        trial = CoarseSpace(galerkin, factor)
        if linear is not None:
            first = linear.capacity / self._durations[0]
            if not equation.has_form and not self._may_enrich and isinstance(boundary, ShapeLifts):
                modal = _modal(offline, factor or first)
                trial = trial if modal is None else ModalSpace(galerkin, factor, modal)
            galerkin.forget_step_matrices()
            trial.step_operator(first, None)  # factored now, since every run needs it
        columns = trial.track(loading.columns if linear else loading.columns[:, :0])
        columns()
        is_fitted = isinstance(boundary, ShapeLifts)
        lasting = galerkin.size if is_fitted else galerkin.held
        self.discrete = Discrete(
            equation, trial, boundary, columns, lasting, ~galerkin.layout.fixed_on_mesh
        )
        self.destroy = trial.destroy


class _Zero:
    """The boundary of a multiplier."""

    def imposed(self, x: Floats) -> Floats:
        return x.copy()

    def reactions(self, residual: Floats) -> Floats:
        return residual[:0]


def _modal(offline: Offline, mass_factor: float) -> Modal | None:
    galerkin = offline.galerkin
    if galerkin.count > (1 + _MODAL_BORDER) * galerkin.basis.count + 100:
        return None
    if offline.modal is None and galerkin.basis.count <= _MODAL_LIMIT and galerkin.mass is not None:
        step, mass = galerkin.step_matrix(mass_factor).base, galerkin.mass.base
        if isinstance(step, DenseBase) and isinstance(mass, DenseBase):
            offline.modal = Modal.of(galerkin.layout.comm, step, mass, mass_factor)
    return offline.modal
