"""The C compiler and the cache folder, which FFCx needs for forms and we need for the kernels."""

import atexit
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem

from cem_dolfinx.clock import untimed
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.parallel import anywhere, fail_together, on_root, warn

_KERNELS = Path(__file__).with_name("kernels")


def require_toolchain(comm: MPI.Comm) -> None:
    """Make sure that forms can be compiled, and build the kernels. Collective, and cheap on repeat.

    If the cache folder cannot be written, DOLFINx is given a temporary one, with a warning.
    """
    with fail_together(comm):
        _compiler()
        _require_python_headers()
        complaint = _ensure_writable_cache()
    if complaint := comm.allreduce(complaint or "", MPI.MAX):
        warn(comm, complaint)
    on_root(comm, built_kernels)
    # A machine with a cache or a processor of its own has to build too, on one of its ranks.
    with fail_together(comm):
        is_missing = not _kernel_target()[1].exists()
    if anywhere(comm, is_missing):
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        is_first = machine.rank == 0
        machine.Free()
        for builds in (is_first, True):
            with fail_together(comm):
                if builds:
                    built_kernels()


def compiled_form(form: ufl.Form, **options: Any) -> fem.Form:
    """`dolfinx.fem.form`, off the clock. Collective."""
    with untimed():
        return fem.form(form, **options)


@cache
def native_flags() -> tuple[str, ...]:
    """Compiler flags for this processor, which also keep a shared cache from mixing them up."""
    if platform.machine() != "x86_64":
        return ("-O3",)
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_bytes().splitlines() if cpuinfo.exists() else []
    features = next((line for line in lines if line.startswith(b"flags")), b"")
    return "-O3", "-march=native", f"-DCPU_{hashlib.sha256(features).hexdigest()[:8]}"


def kernel_sources() -> list[Path]:
    return sorted(_KERNELS.glob("*.c"))


def _kernel_target() -> tuple[list[str], Path]:
    """The compiler's command, and the library that it makes."""
    command = [*_compiler(), *native_flags(), "-fopenmp-simd", "-shared", "-fPIC"]
    texts = [path.read_bytes() for path in sorted(_KERNELS.glob("*.[ch]"))]
    digest = hashlib.sha256(ascii([command, texts]).encode()).hexdigest()[:16]
    return command, _cache_folder() / f"cem_dolfinx_kernels_{digest}.so"


@cache
def built_kernels() -> Path:
    """The kernels' shared library. Processes may race to build it: it appears in one rename."""
    command, target = _kernel_target()
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            built = Path(scratch, target.name)
            arguments = [*command, *map(str, kernel_sources()), "-o", str(built), "-lm"]
            result = subprocess.run(arguments, capture_output=True, text=True, errors="replace")
            if result.returncode or not built.exists():
                raise SolverError(
                    f"the C compiler {command[0]} did not build the kernels. Mend it, or name gcc "
                    f"or clang in the variable CC.\n{result.stderr}".rstrip()
                )
            built.replace(target)
    return target


def _compiler() -> list[str]:
    """The command that CFFI compiles forms with: CC, or else the one that built Python."""
    named = os.environ.get("CC")
    command = shlex.split(named or sysconfig.get_config_var("CC") or "")
    if command and shutil.which(command[0]):
        return command
    if named:
        raise SolverError(
            f"the C compiler {named!r}, which the variable CC names, was not found. "
            "Correct CC, or unset it."
        )
    for other in filter(shutil.which, ("cc", "gcc", "clang")):
        os.environ["CC"] = other  # Python was built elsewhere, and CFFI would not look further
        return [other]
    raise SolverError(
        "no C compiler was found, and FEniCSx needs one. "
        "Install gcc or clang, or name one in the variable CC."
    )


def _require_python_headers() -> None:
    folders = sysconfig.get_path("include"), sysconfig.get_config_var("INCLUDEPY")
    if not any(Path(folder, "Python.h").exists() for folder in folders if folder):
        raise SolverError(
            f"Python.h is not in {folders[0]}, and FEniCSx needs it to compile forms. "
            "Install Python's headers; on Debian and Ubuntu, python3-dev."
        )


def _cache_folder() -> Path:
    return Path(dolfinx.jit.get_options()["cache_dir"])


def _ensure_writable_cache() -> str | None:
    """Returns a warning if the cache had to be moved."""
    folder = _cache_folder()
    if (reason := _why_unwritable(folder)) is None:
        return None
    problem = f"cannot write to the cache folder {folder} ({reason})"
    advice = "Name a writable folder in the variable XDG_CACHE_HOME."
    defaults = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
    default, description = defaults["cache_dir"]
    if Path(default).expanduser() != folder:
        raise InputError(f"{problem}. Change cache_dir in dolfinx_jit_options.json.")
    try:
        # One for each rank, since ranks on other machines would not see it.
        temporary = Path(tempfile.mkdtemp(prefix="cem-dolfinx-"))
    except OSError:
        raise InputError(f"{problem}, nor to a temporary one. {advice}") from None
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    defaults["cache_dir"] = temporary, description
    return f"{problem}, so every run compiles its forms anew. {advice}"


@cache
def _why_unwritable(folder: Path) -> str | None:
    try:
        str(folder).encode(sys.getfilesystemencoding())  # FFCx writes the name into its log
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        return error.strerror
    except UnicodeEncodeError:
        return "the locale cannot spell its name"
    return None
