"""The C compiler and the cache folder, which FFCx needs for forms and we need for the kernels."""

import atexit
import hashlib
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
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
        _drop_damaged_forms(_cache_folder())
    if complaint := comm.allreduce(complaint or "", MPI.MAX):
        warn(comm, complaint)
    build_together(comm, built_kernels, _kernel_library().path)


def build_together(comm: MPI.Comm, build: Callable[[], object], target: Path) -> None:
    """On rank 0; and on one rank of each machine with a cache or a processor of its own."""
    on_root(comm, build)
    if anywhere(comm, not _is_sound(target)):
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        is_first = machine.rank == 0
        machine.Free()
        for builds in (is_first, True):
            with fail_together(comm):
                if builds:
                    build()


def compiled_form(form: ufl.Form, **options: Any) -> fem.Form:
    """`dolfinx.fem.form`, off the clock. Collective."""
    with untimed():
        return fem.form(form, **options)


@cache
def processor_features() -> bytes:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_bytes().splitlines() if cpuinfo.exists() else []
    return next((line for line in lines if line.startswith(b"flags")), b"")


def native_flags() -> tuple[str, ...]:
    """Compiler flags for this processor, which also keep a shared cache from mixing them up."""
    given = os.environ.get("CEM_DOLFINX_CFLAGS")
    if given is None and platform.machine() == "x86_64":
        given = "-march=native" if _accepts(*_compiler(), "-march=native") else ""
    flags = ["-O3", *shlex.split(given or "")]
    if any("native" in flag for flag in flags):
        flags.append(f"-DCPU_{hashlib.sha256(processor_features()).hexdigest()[:8]}")
    return tuple(flags)


@cache
def _accepts(*command: str) -> bool:
    """Whether a compiler takes these options, and its assembler the instructions that follow."""
    source = "void f(double *restrict a, double *b) { for (int i = 0; i < 64; i++) a[i] *= b[i]; }"
    arguments = ["-O3", "-x", "c", "-c", "-", "-o", os.devnull]
    done = subprocess.run([*command, *arguments], input=source.encode(), capture_output=True)
    return done.returncode == 0


def kernel_sources() -> list[Path]:
    return sorted(_KERNELS.glob("*.c"))


class Library:
    """A shared library in the cache folder, made from C files with these names and texts."""

    def __init__(self, files: Mapping[str, bytes], flags: Sequence[str] = ()) -> None:
        self._files, self._flags = files, [*flags, *native_flags(), "-fopenmp-simd", "-fPIC"]
        digest = hashlib.sha256(ascii([_compiler(), self._flags, files]).encode()).hexdigest()
        self.path = _cache_folder() / f"cem_dolfinx_kernels_{digest[:16]}.so"

    def built(self) -> Path:
        """Processes may race to build it: it appears in one rename."""
        if _is_sound(self.path):
            return self.path
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.path.parent) as scratch:
            for name, text in self._files.items():
                Path(scratch, name).write_bytes(text)
            sources = [name for name in self._files if name.endswith(".c")]
            objects = [name[:-1] + "o" for name in sources]
            # Linked with -ffast-math, it would change how the whole process rounds.
            steps = {
                objects[0]: [*self._flags, "-c", *sources],
                "built.so": ["-shared", *objects, "-o", "built.so", "-lm"],
            }
            for product, arguments in steps.items():
                program, *options = _compiler()
                command = [os.path.abspath(shutil.which(program) or program), *options, *arguments]
                result = subprocess.run(
                    command, capture_output=True, text=True, errors="replace", cwd=scratch
                )
                if result.returncode or not Path(scratch, product).exists():
                    raise SolverError(
                        f"the C compiler {program} did not build the kernels. Mend it, or name gcc "
                        "or clang in the variable CC, or other options in CEM_DOLFINX_CFLAGS."
                        f"\n{result.stderr}".rstrip()
                    )
            Path(scratch, "digest").write_bytes(_digest(Path(scratch, "built.so")))
            Path(scratch, "built.so").replace(self.path)
            Path(scratch, "digest").replace(self.path.with_suffix(".sha256"))
        return self.path


def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _is_sound(library: Path) -> bool:
    """To load a damaged library may end the process, with no error to catch."""
    try:
        return _digest(library) == library.with_suffix(".sha256").read_bytes()
    except OSError:
        return False


@cache
def _drop_damaged_forms(folder: Path) -> None:
    """Make FFCx compile a form again whose library is lost or cut short."""
    for mark in folder.glob("libffcx_*.c.cached") if sys.platform == "linux" else ():
        stem = mark.name.removesuffix(".c.cached")
        library = folder / (stem + sysconfig.get_config_var("EXT_SUFFIX"))
        is_for_another_python = not library.exists() and any(folder.glob(f"{stem}*.so"))
        if not is_for_another_python and not _is_whole_elf(library):
            with suppress(FileNotFoundError):  # the first process to take the mark does the rest
                mark.unlink()
                library.unlink(missing_ok=True)
                (folder / f"{stem}.c").unlink()


def _is_whole_elf(library: Path) -> bool:
    """A linker puts the table of sections last, and the header says where that ends."""
    try:
        with library.open("rb") as file:
            magic, start, size, count = struct.unpack("=5s35xQ10xHH", file.read(62))
            file.seek(start)
            table = file.read(size * count)
    except (OSError, ValueError, struct.error):
        return False
    return bool(magic == b"\x7fELF\x02" and len(table) == size * count and any(table))


def _kernel_library() -> Library:
    return Library({path.name: path.read_bytes() for path in sorted(_KERNELS.glob("*.[ch]"))})


@cache
def built_kernels() -> Path:
    return _kernel_library().built()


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
