"""The multiscale space of an energy form."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from cem_dolfinx.accuracy.enrichment import is_online
from cem_dolfinx.arrays import Floats
from cem_dolfinx.basis import storage
from cem_dolfinx.basis.fingerprint import fingerprint, form_digests
from cem_dolfinx.basis.offline import Offline
from cem_dolfinx.basis.patch_operator import PatchOptions
from cem_dolfinx.basis.spectral import ModeRule
from cem_dolfinx.blocks.element import check_space
from cem_dolfinx.blocks.forms import AnyForm, BlockForms, compiled_bilinear
from cem_dolfinx.blocks.layout import BlockLayout
from cem_dolfinx.blocks.partition import Blocks, label_cells
from cem_dolfinx.coarse.galerkin import AddedFunctions
from cem_dolfinx.coarse.projection import Projection, aij_matrix
from cem_dolfinx.compiler import require_toolchain
from cem_dolfinx.errors import InputError
from cem_dolfinx.messages import to_root
from cem_dolfinx.names import as_path
from cem_dolfinx.parallel import keep_petsc_communicator, single_threaded, smallest, summed
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.solve.spaces.lifting import is_lift

_AUTO_THRESHOLD = 2.0  # a block without channels has its first non-zero eigenvalue near 3.7
_SMALL_EIGENVALUE = 0.05  # one below this belongs to a channel


class MultiscaleSpace:
    """The CEM-GMsFEM space of an energy form. Building it, and every method, is collective.

    Call `destroy`, or use the space in a `with` block, to free its PETSc objects at once.
    """

    def __init__(
        self,
        energy: ufl.Form,
        *,
        blocks: Blocks,
        bcs: Sequence[fem.DirichletBC] = (),
        modes: int | Literal["auto"] = "auto",
        layers: int = 2,
        weight: AnyForm | None = None,
        reaction: AnyForm | None = None,
        exchange: AnyForm | None = None,
        mass: AnyForm | None = None,
        time_scale: float | None = None,
        variant: Literal["rescaled", "relaxed", "constraint"] = "rescaled",
        patch_rtol: float | None = None,
        global_solves: bool = True,
        global_loads: int = 12,
        load_from: str | Path | None = None,
        inputs: Mapping[str, str] | None = None,
        share_eigenvalues: bool = True,
        follow: bool = True,
        options_prefix: str = "cem_",
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        progress: Progress = silent,
    ) -> None:
        """Solve the block eigenproblems and the patch problems, or load their result.

        Args:
            energy: A symmetric, non-negative bilinear form on the global mesh.
            blocks: Boxes along each axis, a number of parts for the graph partitioner, or
                cell tags.
            bcs: Dirichlet conditions. Only where they hold matters here, not their values.
            modes: Eigenfunctions per block, or "auto" for all those of small eigenvalue. In a
                mixed space, each part that the energy does not couple to another gets so many.
            layers: Layers of blocks around a block that make its patch.
            weight: The right-hand side of the eigenproblems. By default it is derived from
                the energy, close to the integral of kappa |grad chi|^2 u v.
            reaction: Terms without derivatives, such as a Robin term. They join the energy in
                the patch problems, but not in the eigenproblems.
            exchange: Such a term with a diagonal matrix, as that of wells. The basis is built
                without it, so a saved one serves any other. A loading's correctors allow for it.
            mass: The form of the time derivative in a transient problem.
            time_scale: With `mass`, the patch problems use energy + mass / time_scale. About
                five time steps is a good choice.
            variant: "constraint" is the form of the paper. "relaxed" replaces its constraints
                by a penalty. "rescaled" also scales each node so that constants are exact.
            patch_rtol: The tolerance of the patch solves. By default it follows the error
                that the layers leave anyway.
            global_solves: Whether correctors may solve on all blocks at once. If not, a load's are
                local, and the others come from sweeps of patch solves.
            global_loads: Up to so many columns of a loading get their correctors on all blocks.
                With more, each gets local ones, which are far cheaper and less accurate.
            load_from: A folder written by `save`, for the same arguments.
            inputs: Named digests of the data behind the forms. They are saved with the basis,
                so that a stale basis is refused by one of these names.
            share_eigenvalues: If not, only rank 0 has `eigenvalues`, and the others' is empty.
            follow: Whether each solve first calls `update`. If not, the basis stays as it was built
                when the forms' coefficients change, and correctors make up the difference.
            options_prefix: Of the PETSc options; "block_", "patch_" and "coarse_" follow it.
            form_compiler_options: For `dolfinx.fem.form`.
            jit_options: For `dolfinx.fem.form`.
            progress: Called with a stage's name, the work done and the total.
        """
        self.function_space = V = _space_of(energy)
        self.bcs = tuple(bcs)
        check_space(V)
        require_toolchain(V.mesh.comm)
        keep_petsc_communicator(V.mesh)
        _check_settings(modes, layers, variant, time_scale, mass, patch_rtol)
        if not (isinstance(global_loads, int | np.integer) and global_loads >= 0):
            raise InputError(f"global_loads: expected a whole number from 0, got {global_loads!r}")
        compiler = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": dict(jit_options or {}),
        }
        given = {"energy": energy, "weight": weight, "reaction": reaction, "mass": mass}
        given["exchange"] = exchange
        forms = {n: compiled_bilinear(f, n, V, compiler) for n, f in given.items() if f is not None}
        self._layout = BlockLayout(V, label_cells(V.mesh, blocks), bcs)
        block_forms = BlockForms(self._layout, forms)
        # The layers leave an error of their own, and a tighter solve would be lost in it.
        loose = max(0.1 * 0.25**layers, 1e-3) if variant == "rescaled" else 1e-5
        mass_factor = 0.0 if time_scale is None else 1 / time_scale
        options = PatchOptions(
            layers,
            variant,
            patch_rtol or loose,
            mass_factor,
            options_prefix,
            global_solves,
            global_loads,
        )
        settings: dict[str, Any] = {"modes": modes, "layers": layers, "variant": variant}
        settings |= {"time_scale": time_scale, "patch_rtol": patch_rtol}
        self._fingerprint = dict(inputs or {}) | fingerprint(self._layout, forms, settings)
        self._shares_eigenvalues = share_eigenvalues
        self._rule, self._progress = _mode_rule(modes), progress
        with single_threaded():
            if load_from is None:
                self._offline = Offline.build(block_forms, self._rule, options, progress)
            else:
                self._offline = storage.load(
                    as_path(load_from), block_forms, options, self._fingerprint
                )
        self._follows, self._resets = follow, 0
        self._loaded = list(self._offline.galerkin.groups)
        self._review_eigenvalues()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def destroy(self) -> None:
        """Free the PETSc objects and the basis. The space cannot be used afterwards."""
        self._layout.destroy()
        vars(self).pop("_offline", None)

    def update(self) -> bool:
        """Follow the Functions and Constants of the forms, and say whether they had changed.

        Only the blocks and patches that a change reaches are solved again, and the correctors are
        dropped. With no change this only compares arrays. If it fails, the space stays as it was.
        """
        forms = self._offline.galerkin.forms
        if forms.are_current():
            return False
        digests = form_digests(self._layout, forms.forms)
        with single_threaded():
            changed = self._offline.update(self._rule, self._progress)
        self._fingerprint |= digests
        if changed:
            self._review_eigenvalues()
        return changed

    def reset(self) -> None:
        """Drop all that solves have added, also from the problems that hold it."""
        self._offline.galerkin.remove(lambda group: is_online(group) or is_lift(group))
        self._resets, self._loaded = self._resets + 1, []

    @property
    def dimension(self) -> int:
        """The number of unknowns: basis functions, and the correctors added so far."""
        galerkin = self._offline.galerkin
        return galerkin.basis.count + int(galerkin.free.sum())

    @property
    def eigenvalues(self) -> list[Floats]:
        """The kept eigenvalues of each block."""
        values, ends = self._spectra
        return np.split(values, ends)[:-1]

    @property
    def smallest_dropped_eigenvalue(self) -> float:
        """Lambda: the error bound is in proportion to its inverse square root."""
        return self._smallest_dropped

    def stored_entries(self) -> int:
        """The numbers that the basis functions take, on all ranks together."""
        return int(self._layout.comm.allreduce(self._offline.galerkin.basis.values.size))

    def basis_function(self, block: int, mode: int = 0) -> fem.Function:
        """One basis function on the fine grid."""
        starts = self._offline.auxiliary.all_starts()
        if not (0 <= block < len(starts) - 1 and 0 <= mode < starts[block + 1] - starts[block]):
            raise InputError(f"the space has no mode {mode} of block {block}")
        basis = self._offline.galerkin.basis
        reached = basis.sharing.numbers(np.arange(basis.sharing.reach))
        x = np.minimum(basis.sharing.collected(1.0 * (reached == starts[block] + mode)), 1.0)
        function = fem.Function(self.function_space, name=f"basis_{block}_{mode}")
        function.x.array[: self._layout.owned_size] = Projection([basis]).expand(x)
        function.x.scatter_forward()
        return function

    def projection(self, *, aij: bool = False) -> PETSc.Mat:
        """The matrix P, whose columns are the basis functions. The caller destroys it.

        It multiplies straight from the dense storage of the blocks. `aij` makes a sparse copy.
        """
        basis = self._offline.galerkin.basis
        return aij_matrix(basis) if aij else Projection([basis]).matrix()

    def save(self, folder: str | Path) -> None:
        """Write the basis, its correctors and its coarse matrices to a new or empty folder."""
        storage.save(as_path(folder), self._offline, self._fingerprint)

    @staticmethod
    def saved_inputs(folder: str | Path) -> dict[str, str]:
        """The `inputs` of a saved basis, among its other digests; none if it cannot be read."""
        return storage.saved_fingerprint(as_path(folder))

    def _review_eigenvalues(self) -> None:
        layout, auxiliary = self._layout, self._offline.auxiliary
        comm, q = layout.comm, auxiliary.constraints
        values = to_root(comm, q.count, q.columns, auxiliary.eigenvalues)
        self._spectra = values, np.cumsum(layout.on_all_blocks(auxiliary.counts))
        if self._shares_eigenvalues:
            self._spectra = comm.bcast(self._spectra)
        self._smallest_dropped = float(smallest(comm, auxiliary.dropped.min(initial=np.inf)))
        self._short_of_modes = int(summed(comm, np.sum(auxiliary.dropped < _SMALL_EIGENVALUE)))


def advice_on_modes(space: object) -> str:
    """For the warning of a poor estimate, if the space leaves channels out.

    That alone deserves no warning: correctors and enrichment often make up for it.
    """
    if not (isinstance(space, MultiscaleSpace) and space._short_of_modes):
        return ""
    return (
        f"{space._short_of_modes} of {space._layout.block_count} blocks have more channels than "
        f"modes: the smallest dropped eigenvalue is {space.smallest_dropped_eigenvalue:.2g}. "
        'Use more modes (or modes = "auto"), or blocks that are smaller or less stretched. '
    )


def offline_of(space: MultiscaleSpace) -> Offline:
    """The inside of a space, for this package's solvers."""
    return space._offline


def follow(space: MultiscaleSpace) -> None:
    if space._follows:
        space.update()


def resets_of(space: MultiscaleSpace) -> int:
    return space._resets


def loaded_of(space: MultiscaleSpace) -> list[AddedFunctions]:
    """The functions that came with a saved basis, and so belong to no run."""
    return space._loaded


def fingerprint_of(space: MultiscaleSpace) -> dict[str, str]:
    return dict(space._fingerprint)


def _space_of(energy: ufl.Form) -> Any:
    if not isinstance(energy, ufl.Form) or len(energy.arguments()) != 2:
        raise InputError("energy: expected a bilinear UFL form")
    return energy.arguments()[0].ufl_function_space()


def _mode_rule(modes: int | str) -> ModeRule:
    if not isinstance(modes, str):
        return ModeRule(modes, modes)
    least = 4  # the linear functions in 3-D, the bilinear ones in 2-D
    return ModeRule(least, 5 * least, _AUTO_THRESHOLD, plenty=7, per_component=True)


def _check_settings(
    modes: Any, layers: Any, variant: Any, time_scale: Any, mass: Any, patch_rtol: Any
) -> None:
    if modes != "auto" and not (isinstance(modes, int | np.integer) and modes >= 1):
        raise InputError(f'modes: expected a positive whole number or "auto", got {modes!r}')
    if not (isinstance(layers, int | np.integer) and layers >= 1):
        raise InputError(f"layers: expected a positive whole number, got {layers!r}")
    if variant not in ("rescaled", "relaxed", "constraint"):
        raise InputError(
            f'variant: expected "rescaled", "relaxed" or "constraint", got {variant!r}'
        )
    if time_scale is not None and (mass is None or not time_scale > 0):
        raise InputError("time_scale: it must be positive, and it needs a mass form")
    if patch_rtol is not None and not 0 < patch_rtol < 1:
        raise InputError(f"patch_rtol: expected a number between 0 and 1, got {patch_rtol!r}")
