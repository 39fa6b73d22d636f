#!/bin/sh
# Prepare a Python that runs this checkout, and print its path. All messages go to stderr.
# Usage: setup.sh [test]    "test" also installs the tools that the tests and checks need.
set -eu
cd "$(dirname "$0")/.."
extra=${1:-}
active=${PYTHON:-python3}
venv=$PWD/.venv

say() { printf '%s\n' "$@" >&2; }

fail() {
    say "error: $1" "docs/install.md has the other ways: conda, Docker, or your own DOLFINx."
    exit 1
}

# Runs the candidate, because a pyenv shim is on PATH even when its version is not active.
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2> /dev/null; }

prefix_of() { "$1" -c 'import sys; print(sys.prefix)'; }

# Without importing the package, which would need everything that it imports.
check_dolfinx() {
    "$1" -c 'import runpy, sys
try:
    runpy.run_path("cem_dolfinx/requirements_check.py")["require_dolfinx"]()
except ImportError as error:
    sys.exit(str(error))'
}

find_python() {
    for candidate in "$venv/bin/python" "$active" python3.12 python3.13 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3; do
        if is_recent "$candidate"; then
            printf '%s\n' "$candidate"
            return
        fi
    done
    fail "Python 3.12 or later was not found. Install it, or name it: make PYTHON=/path/to/python"
}

# Arguments: a Python, and options for venv. A .venv that exists is never replaced.
ensure_venv() {
    if [ -e "$venv" ]; then
        is_recent "$venv/bin/python" || fail ".venv has no Python 3.12 or later. Delete it and retry."
        return
    fi
    base=$1
    shift
    say "Creating .venv with $base"
    "$base" -m venv "$@" "$venv" >&2 || {
        rm -rf "$venv"
        fail "that Python cannot create a virtual environment. On Debian: apt install python3-venv"
    }
}

# Arguments are pip's. It is asked again only when they or the requirements have changed.
install() {
    stamp=$1/.cem-dolfinx-installed${extra:+-$extra}
    shift
    wanted=$({ echo "$PWD $*"; cat pyproject.toml constraints.txt; } | cksum)
    [ "$(cat "$stamp" 2> /dev/null)" != "$wanted" ] || return 0
    say "Installing the requirements. The first time, this takes a few minutes."
    "$python" -m pip install --quiet "$@" >&2 \
        || fail "pip failed; its message is above. The DOLFINx wheel needs glibc 2.34 or later."
    echo "$wanted" > "$stamp" || true
}

# A DOLFINx that this script did not install, and so must leave alone.
has_own_build() {
    is_recent "$1" || return 1
    if [ "$(prefix_of "$1")" -ef "$venv" ] && ls -d "$venv"/lib/*/site-packages/dolfinx_solver; then
        return 1
    fi > /dev/null 2>&1
    check_dolfinx "$1" 2> /dev/null
}

# No pins: a build of DOLFINx needs the NumPy that it was made for.
use_own_build() {
    python=$("$1" -c 'import sys; print(sys.executable)')
    prefix=$(prefix_of "$python")
    if [ ! -f "$prefix/pyvenv.cfg" ] && [ ! -d "$prefix/conda-meta" ]; then
        # The system's Python is not ours to change, so .venv goes on top of it.
        ensure_venv "$python" --system-site-packages
        python=$venv/bin/python prefix=$venv
        check_dolfinx "$python" || fail ".venv does not see your DOLFINx. Delete it and retry."
    fi
    install "$prefix" --editable ".${extra:+[$extra]}"
}

use_wheel() {
    [ "$(uname -sm)" = "Linux x86_64" ] \
        || fail "the DOLFINx wheel is for Linux on x86-64, and this is $(uname -sm)."
    python=$venv/bin/python
    base=$(find_python)
    ensure_venv "$base"
    install "$venv" --constraint constraints.txt --editable ".[dolfinx${extra:+,$extra}]"
    check_dolfinx "$python" || fail "the DOLFINx in .venv does not work. Delete .venv and retry."
}

compiler=${CC:-cc}
command -v "${compiler%% *}" > /dev/null || fail "FEniCSx needs a C compiler: install gcc or clang."

if has_own_build "$active"; then
    use_own_build "$active"
elif has_own_build "$venv/bin/python"; then
    use_own_build "$venv/bin/python"
else
    use_wheel
fi
printf '%s\n' "$python"
