"""The `example` command. Collective."""

from pathlib import Path

from mpi4py import MPI

from cem_dolfinx.case import example_names, write_example
from cem_dolfinx.output.terminal import Terminal
from cem_dolfinx.parallel import on_root
from cem_dolfinx.study import example as study


def give_example(comm: MPI.Comm, terminal: Terminal, name: str | None) -> None:
    if name is None:
        terminal.list((example_names() | {study.NAME: study.SUMMARY}).items())
    elif name == study.NAME:
        on_root(comm, lambda: study.write_example_study(Path()))
        files = f"{study.DECK} {study.STUDY}"
        terminal.say(f"Wrote {files} and their data. Next: cem-dolfinx match {files}")
    else:
        path = on_root(comm, lambda: write_example(name, Path()))
        method = "fine" if name in ("welltest", "pumping") else "both"  # too small to gain
        terminal.say(f"Wrote {path}. Next: cem-dolfinx run {path} --method {method}")
