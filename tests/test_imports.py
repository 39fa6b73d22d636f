"""Imports point one way, and the engine's clients use its public names alone."""

import ast
import re
from pathlib import Path

import pytest

import cem_dolfinx

ROOT = Path(__file__).parent.parent
ENGINE = ["kernels", "blocks", "coarse", "basis", "accuracy", "solve", "rom"]
ORDER = [*ENGINE, "inverse", "flow", "case", "output", "study", "cli"]


def imports(path):
    """The dotted name of everything that a file takes from the package, less the package's own."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import would escape this test"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        yield from (name.split(".")[1:] for name in names if name.startswith("cem_dolfinx."))


def files(folder):
    found = sorted((ROOT / folder).rglob("*.py"))
    assert found
    return found


def test_every_folder_has_its_place_in_the_order():
    folders = {path.parent.name for path in (ROOT / "cem_dolfinx").glob("*/__init__.py")}
    assert folders == set(ORDER)


@pytest.mark.parametrize("folder", ORDER)
def test_imports_point_one_way(folder):
    later = ORDER[ORDER.index(folder) + 1 :]
    for path in files(f"cem_dolfinx/{folder}"):
        for first, *_ in imports(path):
            assert first not in later, path
            assert folder not in ENGINE or first not in cem_dolfinx.__all__, path


def test_the_shared_modules_import_no_folder():
    for path in (ROOT / "cem_dolfinx").glob("[a-z]*.py"):
        assert not [name for name in imports(path) if name[0] in ORDER], path


@pytest.mark.parametrize("folder", ORDER[len(ENGINE) :])
def test_the_flow_model_has_no_private_way_into_the_engine(folder):
    for path in files(f"cem_dolfinx/{folder}"):
        assert not [name for name in imports(path) if name[0] in ENGINE], path
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                assert node.attr not in ("_offline", "_driver", "_layout") or (
                    isinstance(node.value, ast.Name) and node.value.id == "self"
                ), path


def test_the_demos_import_public_names_only():
    from cem_dolfinx import case, flow, inverse

    public = {(name,) for name in [*cem_dolfinx.__all__, "flow", "case"]}
    public |= {("flow", name) for name in flow.__all__} | {("case", name) for name in case.__all__}
    public |= {("inverse", name) for name in inverse.__all__}
    for path in files("demos"):
        assert set(map(tuple, imports(path))) <= public, path


def test_one_file_uses_the_private_layer_of_dolfinx():
    private = re.compile(r"_cpp\b|_cpp_object|\bcpp\b")
    paths = [*files("cem_dolfinx"), *files("demos")]
    users = [path.name for path in paths if private.search(path.read_text(encoding="utf-8"))]
    assert users == ["dolfinx_private.py"]
