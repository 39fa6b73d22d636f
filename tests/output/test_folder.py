from contextlib import contextmanager

import pytest

from cem_dolfinx.errors import InputError
from cem_dolfinx.output.folder import OutputFolder


@contextmanager
def reserved(path, *patterns):
    folder = OutputFolder(path, patterns)
    try:
        folder.reserve()
        yield folder
    finally:
        folder.release()


def create(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(name)


def visible_files(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("[!.]*") if path.is_file()}


def test_a_new_run_deletes_the_earlier_results_and_only_those(tmp_path):
    results = {"summary.json", "pressure_fine.npy", "fields/step_00007.vtr"}
    own = {"notes.txt", "wells.csv", "fields/mine.vtr", "basis/basis.json"}
    with reserved(tmp_path, "summary.json", "pressure_fine.npy", "fields/step_*.vtr") as folder:
        folder.clear()
        create(tmp_path, *results, *own)
    with reserved(tmp_path, "summary.json") as folder:
        assert visible_files(tmp_path) == results | own
        folder.clear()
    assert visible_files(tmp_path) == own


def test_a_file_of_the_user_is_not_overwritten(tmp_path):
    create(tmp_path, "wells.csv")
    with (
        pytest.raises(InputError, match=r"overwrite .*wells\.csv"),
        reserved(tmp_path, "wells.csv"),
    ):
        pass


def test_two_runs_cannot_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("cem_dolfinx.output.folder._LOCK_PATIENCE", 0.0)
    with reserved(tmp_path), pytest.raises(InputError, match="another run"), reserved(tmp_path):
        pass


@pytest.mark.parametrize("name", ["file", "file/below"])
def test_a_folder_that_cannot_be_made_is_bad_input(tmp_path, name):
    create(tmp_path, "file")
    with pytest.raises(InputError, match="cannot write to the folder"), reserved(tmp_path / name):
        pass


def test_a_run_that_never_began_leaves_no_folder(tmp_path):
    with reserved(tmp_path / "new") as folder:
        assert folder.path.is_dir()
    assert not folder.path.exists()
