"""Machines that lack something: a compiler, a writable cache, or a locale with accents."""

import ctypes
import os
import pty
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cem_dolfinx import CemWarning, InputError, SolverError, compiler, flow
from cem_dolfinx.case import load_case
from cem_dolfinx.parallel import warn

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
WORLD = MPI.COMM_WORLD


@pytest.fixture
def use_cache(monkeypatch):
    """Sets DOLFINx's cache folder, as XDG_CACHE_HOME does in a new process."""

    def use(folder):
        monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))
        compiler.built_kernels.cache_clear()

    yield use
    compiler.built_kernels.cache_clear()


@pytest.mark.ranks(1, 2)
def test_a_missing_or_broken_compiler_is_one_message(cli, monkeypatch, use_cache, workdir):
    use_cache(workdir / "cache")
    model = load_case("case.toml").model
    for name, value, expected in [
        ("CC", "false", "did not build"),
        ("CC", "no-such-compiler", "which the variable CC names"),
        ("PATH", str(workdir), "no C compiler was found"),
    ]:
        with monkeypatch.context() as patch:
            patch.delenv("CC", raising=False)
            patch.setitem(sysconfig.get_config_vars(), "CC", "gcc")
            patch.setenv(name, value)
            for command in ("run", "check"):
                message = cli(f"{command} case.toml", status=1).err
                assert message.count("error: ") == message.count(expected) == 1
            with pytest.raises(SolverError, match=expected):
                flow.Reservoir(model)
    assert not list(workdir.glob("results/case/*"))


def test_the_compiler_that_built_python_may_be_missing(monkeypatch):
    compiler.built_kernels()
    monkeypatch.setenv("CC", "")
    monkeypatch.setitem(sysconfig.get_config_vars(), "CC", "no-such-compiler -pthread")
    compiler.require_toolchain(WORLD)
    assert shutil.which(os.environ["CC"])  # where CFFI looks


def test_damaged_libraries_are_built_again(use_cache, tmp_path):
    use_cache(tmp_path)
    library = compiler.Library({"one.c": b"int one(void) { return 1; }"})
    whole = library.built().read_bytes()
    library.path.write_bytes(whole[:4000] + b"damage" + whole[4006:])
    assert ctypes.CDLL(library.built()).one() == 1
    assert b"damage" not in library.path.read_bytes()

    forms = {"whole": whole, "cut": whole[:-1], "empty": b"", "zeroed": bytes(len(whole))}
    for name, content in (forms | {"lost": None}).items():
        for suffix in (".c", ".c.cached"):
            (tmp_path / f"libffcx_{name}{suffix}").touch()
        if content is not None:
            suffix = sysconfig.get_config_var("EXT_SUFFIX")
            (tmp_path / f"libffcx_{name}{suffix}").write_bytes(content)
    compiler._drop_damaged_forms(tmp_path)
    assert {path.name.split(".")[0] for path in tmp_path.glob("libffcx*")} == {"libffcx_whole"}


def test_the_processors_flags_give_way(monkeypatch, use_cache, tmp_path):
    use_cache(tmp_path)
    fussy = tmp_path / "fussy"
    fussy.write_text('#!/bin/sh\ncase "$*" in *-march=native*) exit 1;; esac\nexec cc "$@"\n')
    fussy.chmod(0o755)
    monkeypatch.setenv("CC", str(fussy))
    source = {"n.c": b"#ifndef N\n#define N 1\n#endif\nint n(void) { return N; }"}
    assert ctypes.CDLL(compiler.Library(source).built()).n() == 1
    monkeypatch.setenv("CEM_DOLFINX_CFLAGS", "-O1 -DN=2")
    assert ctypes.CDLL(compiler.Library(source).built()).n() == 2


def test_missing_python_headers_are_named(monkeypatch, tmp_path):
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    monkeypatch.setitem(sysconfig.get_config_vars(), "INCLUDEPY", str(tmp_path))
    with pytest.raises(SolverError, match="python3-dev"):
        compiler.require_toolchain(WORLD)


@pytest.mark.ranks(2)
def test_an_unwritable_cache_gives_way_to_a_temporary_one(cli, use_cache, workdir, monkeypatch):
    flags = *compiler.native_flags(), "-O0"  # each rank builds the kernels, and none runs them
    monkeypatch.setattr(compiler, "native_flags", lambda: flags)
    use_cache(workdir / "case.toml" / "fenics")
    message = cli("check case.toml").err
    assert message.count("warning: ") == message.count("XDG_CACHE_HOME") == 1
    assert compiler.built_kernels().parent == dolfinx.jit.get_options()["cache_dir"]
    assert cli("check case.toml").err == ""


def test_a_cache_that_the_locale_cannot_spell_gives_way_too(monkeypatch, use_cache, tmp_path):
    use_cache(tmp_path / "jos\udcc3\udca9")
    with monkeypatch.context() as patch:
        patch.setattr(compiler, "built_kernels", lambda: None)
        with pytest.warns(CemWarning, match="cannot spell"):
            compiler.require_toolchain(WORLD)
    assert str(dolfinx.jit.get_options()["cache_dir"]).isascii()


def test_an_unwritable_cache_that_a_file_prescribes_is_refused(monkeypatch, workdir):
    options = {"cache_dir": workdir / "case.toml" / "fenics"}
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda: options)
    with pytest.raises(InputError, match=r"dolfinx_jit_options\.json"):
        compiler.require_toolchain(WORLD)


def test_a_serial_run_from_python_has_one_blas_thread(workdir):
    threads = set()

    def record(*_):
        threads.update(
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        )

    case = load_case("case.toml")
    with threadpool_limits(limits=2):
        before = threadpool_info()
        flow.Reservoir(case.model).multiscale_run(case.multiscale, progress=record)
        assert threadpool_info() == before
    assert threads == {1}


def test_accented_names_work_in_an_ascii_locale(mpirun, workdir):
    folder = workdir / "données"
    folder.mkdir()
    shutil.move("permeability.npy", folder / "perméabilité.npy")
    text = Path("case.toml").read_text().replace("permeability.npy", "Perméabilité.npy")
    (folder / "été.toml").write_text(text.replace("P1", "Süd 井"), encoding="utf-8")
    script = f"""
from cem_dolfinx import cli, flow
from cem_dolfinx.case import load_case
assert cli.main(["check", {"données/été.toml"!a}]) == 0
assert cli.main(["check", {"données/où.toml"!a}]) == 2
assert cli.main() == 0
case = load_case({"données/été.toml"!a})
run = flow.Reservoir(case.model).multiscale_run(case.multiscale, basis={"bäse"!a})
assert run.summary()["basis_loaded"]
"""
    line = "run données/été.toml --basis bäse --set probes.0.name=forêt"
    result = mpirun(2, "-c", script, *line.split(), cwd=workdir, env=ASCII)
    assert "Results are in results/été" in result.stdout
    assert "error: cannot read données/où.toml" in result.stderr  # Open MPI may speak first
    assert '"Süd 井"' in Path("results/été/wells.csv").read_text(encoding="utf-8")
    assert '"forêt"' in Path("results/été/probes.csv").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore")
def test_a_warning_of_both_methods_at_every_step_is_shown_once(cli, monkeypatch):
    advance = flow.Run.advance
    monkeypatch.setattr(flow.Run, "advance", lambda run: warn(WORLD, "poor") or advance(run))
    printed = cli("run case.toml --method both")
    assert printed.err.splitlines().count("warning: poor") == 1
    assert "poor" not in printed.out


@pytest.mark.parametrize("redirected", [False, True])
def test_a_warning_beside_the_bars_has_its_own_line_or_goes_to_its_file(redirected):
    script = """
import sys
from cem_dolfinx.output.terminal import Terminal
with Terminal(speaks=True).progress() as progress:
    progress("steps", 1, 2)
    print("warning: use [multiscale] modes", file=sys.stderr, flush=True)
"""
    screen, terminal = pty.openpty()
    result = subprocess.run(
        [sys.executable, "-c", script],
        stdout=terminal,
        stderr=subprocess.PIPE if redirected else terminal,
        env=os.environ | {"TERM": "xterm"},
        timeout=300,
        check=True,
    )
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as stream, suppress(OSError):  # Linux ends it with EIO
        while chunk := stream.read(4096):
            shown += chunk
    assert b"Steps" in shown
    if redirected:
        assert result.stderr == b"warning: use [multiscale] modes\n"
        assert b"warning" not in shown
    else:
        assert shown.count(b"\x1b[2Kwarning: use [multiscale] modes\r\n") == 1  # on a wiped line
