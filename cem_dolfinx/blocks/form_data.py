"""The data of a compiled form: its Functions and Constants, and their values on each entity."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Indices, Mask
from cem_dolfinx.dolfinx_private import integration_entities, live_arrays, value_counts


@dataclass(frozen=True)
class Integral:
    """One integral of a form, on the cells or facets that this rank owns."""

    kind: Any  # a `dolfinx.fem.IntegralType`
    index: int  # among the integrals of its kind
    entities: Indices  # [entity, side, (cell,) or (cell, local facet)]; only dS has two sides
    coefficients: Floats  # [entity, value], as the kernel takes them
    kernel: Any

    @property
    def cells(self) -> Indices:
        """[entity, side]"""
        return self.entities[:, :, 0]

    def on(self, chosen: Mask | slice) -> "Integral":
        """The same integral on some of its entities."""
        return replace(self, entities=self.entities[chosen], coefficients=self.coefficients[chosen])


def integrals_of(form: fem.Form) -> list[Integral]:
    """The integrals with their present coefficients, in the same order on every rank."""
    compiled, found = form.ufcx_form, []
    for (kind, index), packed in fem.pack_coefficients(form).items():
        entities = integration_entities(form, kind, index)
        sides = 2 if kind == fem.IntegralType.interior_facet else 1
        entities = entities.reshape(-1, sides, 1 if kind == fem.IntegralType.cell else 2)
        width = sides * sum(value_counts(form))
        integral = compiled.form_integrals[compiled.form_integral_offsets[kind.value] + index]
        packed = packed.reshape(len(entities), width)
        found.append(Integral(kind, index, entities, packed, integral.tabulate_tensor_float64))
    return sorted(found, key=lambda integral: (integral.kind.value, integral.index))


class FormData:
    """A copy of the values of a form's Functions and Constants. Nothing here is collective."""

    def __init__(self, form: fem.Form) -> None:
        self._form = form
        self._live = live_arrays(form)
        self._kept = [array.copy() for array in self._live]
        self._constants = fem.pack_constants(form).copy()

    def is_current(self) -> bool:
        return not self._changed()

    def constants_are_current(self) -> bool:
        return not _differ(fem.pack_constants(self._form), self._constants).any()

    def changed_cells(self) -> Indices:
        """The cells, ghosts too, of the entities on which a Function no longer has these values."""
        with self.restored():
            before = integrals_of(self._form)
        cells = [
            new.cells[_differ(old.coefficients, new.coefficients).any(axis=1)].ravel()
            for old, new in zip(before, integrals_of(self._form), strict=True)
        ]
        return np.concatenate([np.empty(0, dtype=np.int32), *cells])

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the form these values for a while. DOLFINx can only pack the live ones."""
        changed = [(live, kept, live.copy()) for live, kept in self._changed()]
        try:
            for live, kept, _ in changed:
                live[...] = kept
            yield
        finally:
            for live, _, present in changed:
                live[...] = present

    def _changed(self) -> list[tuple[Floats, Floats]]:
        pairs = zip(self._live, self._kept, strict=True)
        return [(live, kept) for live, kept in pairs if _differ(live, kept).any()]


def _differ(first: Floats, second: Floats) -> Any:
    """Compare the bits, so that a NaN which no integral reads is equal to itself."""
    return first.view(np.uint64) != second.view(np.uint64)
