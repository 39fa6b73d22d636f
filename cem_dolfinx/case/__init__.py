"""Files to objects: the case file, its units, and the readers of field files."""

from cem_dolfinx.case.describe import describe_case
from cem_dolfinx.case.examples import example_names, write_example
from cem_dolfinx.case.fields import read_field
from cem_dolfinx.case.loader import Case, load_case
from cem_dolfinx.case.synthetic import channel_field

__all__ = [
    "Case",
    "channel_field",
    "describe_case",
    "example_names",
    "load_case",
    "read_field",
    "write_example",
]
