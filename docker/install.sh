#!/bin/sh
# Install dnaspde in the image: install.sh wheels|debian
# It goes beside the base's DOLFINx if there is one, and else beside that of the named stack.
set -eu
cd /opt/dnaspde
export PIP_NO_CACHE_DIR=1 DEBIAN_FRONTEND=noninteractive

# DOLFINx compiles its forms at run time, so both stacks need a compiler.
install_packages() {
    apt-get update
    apt-get install -y --no-install-recommends python3-venv python3-dev gcc libc6-dev "$@"
    rm -rf /var/lib/apt/lists/*
}

if python3 -c 'import mpi4py.MPI, dolfinx' 2>/dev/null; then
    PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install '.[formats,tables]'
elif [ "$1" = debian ]; then
    install_packages python3-dolfinx python3-dolfinx-real openmpi-bin python3-gmsh
    python3 -m venv --system-site-packages /opt/venv
    /opt/venv/bin/pip install '.[formats,tables]'
elif [ "$1" = wheels ]; then
    install_packages libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1  # for gmsh
    python3 -m venv /opt/venv
    /opt/venv/bin/pip install --constraint constraints.txt '.[standalone]'
    /opt/venv/bin/python stacks/mpi_first.py
else
    echo "STACK must be wheels or debian, not $1." >&2
    exit 2
fi
rm -rf build ./*.egg-info
