"""How the offline stage scales: with the ranks, and with the number of blocks.

python benchmarks/scaling.py [ranks|blocks]
"""

import argparse
import tempfile
from pathlib import Path

from running import channel_case, header, row, run, shared_case

# Cells along a block, layers, and two grids of which the second has 8 to 10 times the blocks.
_GROWTH = [
    (10, 2, (200, 200), (600, 600)),
    (10, 2, (400, 400), (1200, 1200)),
    (8, 1, (32, 32, 32), (64, 64, 64)),
    (8, 1, (48, 48, 48), (96, 96, 96)),
    (8, 2, (32, 32, 32), (64, 64, 64)),
]


def with_ranks() -> None:
    case, settings = shared_case("example1"), ("multiscale.layers=1", "time.steps=1")
    header("Ranks", "Offline (s)", "Speed-up", "Largest rank (MB)", "Over one rank's")
    single = None
    for ranks in (1, 2):
        summary = run(case, *settings, method="cem", ranks=ranks)
        seconds, memory = summary["cem"]["offline_seconds"], summary["largest_rank_memory_mb"]
        single = single or (seconds, memory)
        row(ranks, seconds, single[0] / seconds, memory, memory / single[1])


def with_blocks() -> None:
    header(
        *("Cells", "Blocks", "Layers", "Basis entries", "Offline (ns an entry)", "Growth"),
        *("Memory (bytes an entry)", "Growth"),
    )
    for side, layers, *grids in _GROWTH:
        small = None
        for cells in grids:
            blocks = [n // side for n in cells]
            with tempfile.TemporaryDirectory() as folder:
                summary = run(
                    channel_case(Path(folder), cells, 1e4, "sources"),
                    *(f"multiscale.coarse_cells={blocks}", f"multiscale.layers={layers}"),
                    *("multiscale.modes=4", "time.steps=1"),
                    method="cem",
                )
            entries = summary["cem"]["basis_entries"]
            time = 1e9 * summary["cem"]["offline_seconds"] / entries
            memory = 1e6 * summary["peak_memory_mb"] / entries
            growth = (time / small[0], memory / small[1]) if small else (None, None)
            small, power = (time, memory), "²³"[len(cells) - 2]
            sizes = f"{cells[0]}{power}", f"{blocks[0]}{power}"
            row(*sizes, layers, entries, time, growth[0], memory, growth[1])


if __name__ == "__main__":
    parts = {"ranks": with_ranks, "blocks": with_blocks}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=list(parts))
    chosen = parser.parse_args().part
    for name in [chosen] if chosen else parts:
        parts[name]()
