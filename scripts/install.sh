#!/usr/bin/env bash
# Installs the checkout into .venv. Usage: install.sh demo|dev|torch
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}

system_package() {
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    if ! command -v apt-get >/dev/null; then
        echo "Install $1 with your system's package manager, then try again." >&2
        exit 1
    fi
    "${as_root[@]}" apt-get update -q
    "${as_root[@]}" apt-get install -q -y "$1"
}

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
    echo "gpu-nlm needs Python 3.11 or newer. Name one: make PYTHON=python3.12" >&2
    exit 1
}
"$python" -c 'import ensurepip' 2>/dev/null || system_package python3-venv
[ -x .venv/bin/pip ] || "$python" -m venv .venv

extra_for_this_driver() {
    .venv/bin/python -c 'from gpu_nlm.backends.cuda import machine; print(machine.inspect().extra or "")'
}

if [ "$1" = torch ]; then
    # Later releases are built for CUDA 13, which an older driver cannot run.
    [ "$(extra_for_this_driver)" = cuda12 ] && version="==2.9.1" || version=""
    exec .venv/bin/pip install -q "torch$version"
elif [ "$1" = dev ]; then
    .venv/bin/pip install -q --no-compile -e '.[dev]'
else
    .venv/bin/pip install -q -e . scikit-image
fi

extra=$(extra_for_this_driver)
if [ "$1" = dev ] && [ "$(uname)" = Linux ]; then
    # With no GPU the tests still compile the kernels with NVRTC, and run them with g++.
    extra=${extra:-cuda13}
    command -v g++ >/dev/null || system_package g++
fi
[ -z "$extra" ] || .venv/bin/pip install -q -e ".[$extra]"
