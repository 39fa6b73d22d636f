"""Ensembles, history matching and optimisation of a deck or a case file. See docs/studies.md."""

from cem_dolfinx.study.commands import Study

__all__ = ["Study"]
