#!/bin/sh
# Install dnaspde in the image: beside the base's DOLFINx, or else with the standalone wheels.
set -eu
cd /opt/dnaspde
export PIP_NO_CACHE_DIR=1 DEBIAN_FRONTEND=noninteractive

if python3 -c 'import mpi4py.MPI, dolfinx' 2>/dev/null; then
    PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install .
else
    apt-get update
    # DOLFINx compiles its forms at run time; gmsh needs the rest to load.
    apt-get install -y --no-install-recommends python3-venv python3-dev gcc libc6-dev \
        libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1
    rm -rf /var/lib/apt/lists/*
    python3 -m venv /opt/venv
    /opt/venv/bin/pip install --constraint constraints.txt '.[standalone]'
fi
rm -rf build ./*.egg-info
