"""What the pictures share: how they are saved, and their units."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cem_dolfinx.case import presentation
from cem_dolfinx.output.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAR = 1e5
DAY = 86400.0
MILLIDARCY = 9.869233e-16


@contextmanager
def png_figure(path: Path, width: float, height: float) -> Iterator["Figure"]:
    """A figure that is saved after the block. It needs no screen, and reads no name as TeX."""
    import matplotlib  # it takes half a second, and only one rank draws
    from matplotlib.figure import Figure

    with (
        matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=110)


def time_unit(duration: float) -> tuple[str, float]:
    """A unit that suits a run of this many seconds, and its size."""
    return presentation.time_unit(duration)[:2]
