"""The rocks of many scenarios, of which one at a time is in the forms."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial

from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.discrete.rock_map import Coefficients
from cem_dolfinx.flow.factors import CellFactors, Factors
from cem_dolfinx.flow.flow_problem import FlowProblem
from cem_dolfinx.parallel import fail_together
from cem_dolfinx.spool import Spool


class Rocks:
    """Without `factors`, every scenario has the problem's own. Everything is collective.

    Attributes:
        count: That of the factors, if there are any.
        present: The rock that is in the forms.
    """

    def __init__(self, problem: FlowProblem, factors: Iterable[Factors] | None) -> None:
        self._flow, self._own, comm = problem.flow, problem.rock, problem.flow.comm
        self.present: Coefficients | None = None
        self._factors: Sequence[Factors] = ()
        self.count: int | None = None
        if not comm.bcast(factors is None):
            with fail_together(comm):
                if comm.rank == 0:
                    self._factors = self._checked(factors)
            self.count = comm.bcast(len(self._factors))

    @property
    def differ_from_the_model(self) -> bool:
        return self.count is not None or self._own is not None

    def of(self, number: int) -> Callable[[], AbstractContextManager[None]] | None:
        """What puts a scenario's rock into the forms for a while; `None` for the model's own."""
        return partial(self._in_use, number) if self.differ_from_the_model else None

    def put_back(self) -> None:
        """The model's own rock, since another run may have left its own."""
        self.present = None
        self._flow.rock_map.use(None)

    @contextmanager
    def _in_use(self, number: int) -> Iterator[None]:
        rock_map, self.present = self._flow.rock_map, self._own
        if self.count is not None:
            with fail_together(self._flow.comm):
                factors = self._factors[number] if self._factors else Factors()
            self.present = rock_map.coefficients(factors)
        rock_map.use(self.present)
        try:
            yield
        finally:
            self.put_back()

    def _checked(self, factors: object) -> Sequence[Factors]:
        """A sequence is left as it is. What can be read only once goes to disk."""
        if not isinstance(factors, Iterable):
            raise InputError("factors: expected one flow.Factors for each scenario")
        spool = Spool[Factors]()
        for number, each in enumerate(factors):
            try:
                CellFactors.of(each, self._flow.given)
            except InputError as error:
                raise InputError(f"scenario {number}: {error}") from None
            if not isinstance(factors, Sequence):
                spool.append(replace(each, faults=dict(each.faults), wells=dict(each.wells)))
        return factors if isinstance(factors, Sequence) else spool
