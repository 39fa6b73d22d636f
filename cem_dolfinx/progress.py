"""How long computations report their progress, without knowing who listens."""

from collections.abc import Callable

type Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the work done in it on this rank, and its total. Not collective."""


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""
