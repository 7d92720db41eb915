#!/bin/sh
# Make the virtual environment $1 and install the rest of the arguments into it, at the pinned versions.
set -eu
directory=$1
shift

fail() {
    echo "error: $*" >&2
    exit 1
}

suits() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    # pyenv's and uv's interpreters are not on PATH until a version is selected.
    for candidate in python3.12 python3.13 python3 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3 \
        "$HOME"/.local/share/uv/python/cpython-3.1[2-9]*/bin/python3; do
        if suits "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    fail "Python 3.12 or later is missing; install it, or name it with make PYTHON=/path/to/python"
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel needs Linux on x86_64; docs/running.md has the Docker and conda routes"
python=${PYTHON:-$(find_python)}
suits "$python" || fail "$python is not Python 3.12 or later"
compiler=${CC:-$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}
command -v "${compiler%% *}" >/dev/null ||
    fail "the C compiler ${compiler%% *} is missing, and forms are compiled at run time (Debian: apt install gcc libc6-dev)"
[ -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
    fail "Python's headers are missing, and forms are compiled at run time (Debian: apt install python3-dev)"

if ! "$directory/bin/python" -m pip --version >/dev/null 2>&1; then
    "$python" -m venv "$directory" || fail "Python's venv module is missing (Debian: apt install python3-venv)"
fi
echo "installing into $directory"
"$directory/bin/python" -m pip install --quiet --constraint constraints.txt "$@"
