"""What a cluster needs: a large model on two ranks, and no growth from 2 ranks to 16.

    python benchmarks/cluster.py [large|memory|trace]

`large` needs 16 GB and nothing else running. The other two have 48³ cells on each rank, in blocks
of 8³. They may run on fewer cores than ranks, so they give no times.
"""

import argparse
import json
import linecache
import os
import tempfile
from collections import Counter
from pathlib import Path

from running import SHARING_CORES, channel_case, header, launch, row, run

import cem_dolfinx
from cem_dolfinx.case import load_case
from cem_dolfinx.flow import expected_memory

GRIDS = {2: (96, 48, 48), 8: (96, 96, 96), 16: (192, 96, 96)}
STEPS = "time.steps=10"
GROWS, SMALLEST = 1.7, 2048  # from 8 ranks to 16, when the model doubles; and bytes worth a look


def expected(case: Path, settings: list[str], ranks: int) -> float:
    loaded = load_case(case, settings)
    return expected_memory(loaded.model, loaded.multiscale, "cem", ranks=ranks) / 1e9


def large(folder: Path) -> None:
    header(
        *("Cells", "Unknowns", "Offline (s)", "For each cell (µs)", "Ten steps (s)"),
        *("Estimated error", "Memory (GB)", "Expected (GB)"),
    )
    for side in (64, 96, 160, 64):
        case = channel_case(folder, (side,) * 3, 1e4, "sources")
        summary = run(case, STEPS, method="cem")
        cem, offline = summary["cem"], summary["cem"]["offline_seconds"]
        estimate = cem["estimated_energy_error"] or cem["sampled_energy_error"]
        times = offline, 1e6 * offline / side**3, cem["online_seconds"]
        memory = summary["peak_memory_mb"] / 1e3, expected(case, [STEPS], 2)
        row(f"{side}³", cem["dofs"], *times, estimate, *memory)


def scaled_case(folder: Path, ranks: int) -> tuple[Path, list[str]]:
    blocks = f"multiscale.coarse_cells={[n // 8 for n in GRIDS[ranks]]}"
    return channel_case(folder, GRIDS[ranks], 1e4, "sources"), [STEPS, blocks, "output.pieces=true"]


def memory(folder: Path) -> None:
    header("Ranks", "Unknowns", "Largest rank (MB)", "Over 2 ranks'", "All (GB)", "Expected (GB)")
    first = None
    for ranks in GRIDS:
        case, settings = scaled_case(folder, ranks)
        summary = run(case, *settings, method="cem", ranks=ranks)
        most = summary["largest_rank_memory_mb"]
        first, total = first or most, summary["peak_memory_mb"] / 1e3
        row(
            ranks,
            summary["cem"]["dofs"],
            most,
            most / first,
            total,
            expected(case, settings, ranks),
        )


def trace(folder: Path) -> None:
    traces = {}
    for ranks in GRIDS:
        case, settings = scaled_case(folder, ranks)
        settings += ["output.every=0", "multiscale.estimate=true"]
        command = "run", case, "--out", folder / "out", *(f"--set={each}" for each in settings)
        launch(ranks, Path(__file__).with_name("traced_run.py"), folder, *command)
        traces[ranks] = [json.loads((folder / f"trace.{n}.json").read_text()) for n in range(ranks)]

    def most(kind: str, ranks: int, chosen: slice) -> Counter:
        found = Counter()
        for each in traces[ranks][chosen]:
            found |= Counter(each[kind])
        return found

    titles = {"send": "Questions to rank 0", "issend": "Parcels", "partners": "Their receivers"}
    titles |= {"collectives": "Collectives", "PETSc's messages": "PETSc's messages"}
    header("Ranks; the most but for rank 0", *titles.values(), "Largest message (MB)")
    for ranks in GRIDS:
        counts, sizes = (most(kind, ranks, slice(1, None)) for kind in ("counts", "message"))
        row(ranks, *(counts[name] for name in titles), max(sizes.values()) / 1e6)
    header("Grows on", "What", "Line", *(f"{ranks} ranks (kB)" for ranks in GRIDS), "Code")
    for who, chosen in (("other ranks", slice(1, None)), ("rank 0", slice(1))):
        for kind in ("allocation", "message"):
            sizes = [most(kind, ranks, chosen) for ranks in GRIDS]
            before = most(kind, 8, slice(None) if who == "rank 0" else chosen)
            for place, size in sizes[-1].most_common():
                if size > max(GROWS * before[place], SMALLEST):
                    name, line = place.split(":")
                    path = Path(cem_dolfinx.__file__).parent / name
                    code = linecache.getline(str(path), int(line)).strip()[:50]
                    row(who, kind, place, *(each[place] // 1000 for each in sizes), f"`{code}`")


if __name__ == "__main__":
    parts = {"large": large, "memory": memory, "trace": trace}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=list(parts))
    chosen = parser.parse_args().part
    os.environ |= SHARING_CORES
    for name in [chosen] if chosen else parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
