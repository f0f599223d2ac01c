#!/usr/bin/env bash
# Run jobs over two test hosts and compare them with one rank's; then kill a host, and resume.
#
#     ./run stacks/across_hosts.sh                          the standalone wheels, with MPICH
#     micromamba run -p PREFIX stacks/across_hosts.sh       conda's DOLFINx, with Open MPI
#
# It tests this clone with the `python` and `mpirun` on the PATH, and needs what two_hosts.sh needs.
set -euo pipefail
project=$(realpath "$(dirname "$0")/..")
if [ -z "${HOSTB:-}" ]; then
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
    cd "$folder"
    "$project/stacks/two_hosts.sh" "$project/stacks/across_hosts.sh"
    exit
fi

export PYTHONPATH=$project${PYTHONPATH:+:$PYTHONPATH} OMP_NUM_THREADS=1
# The hosts share this machine's cores, so waiting ranks must give way, and none may be pinned.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=100
export OMPI_MCA_mpi_yield_when_idle=1 PRTE_MCA_hwloc_default_binding_policy=none
python=$(command -v python)

on_both() { timeout 300 mpirun -host hostb:2,hosta:2 -n 4 "$python" "$@" </dev/null; }
on_hosta() { "$ON" hosta "timeout 300 $(printf '%q ' "$@")" </dev/null; }

# Hide what a command prints, unless it fails.
quietly() { "$@" >log 2>&1 || { echo "failed with the exit code $?: $*"; cat log; exit 1; }; }

require_same() {
    "$python" -c 'import sys, numpy, dnaspde
found, expected = map(dnaspde.load, sys.argv[1:])
assert numpy.array_equal(found.points, expected.points)
assert found.samples.shape == expected.samples.shape
difference = abs(found.samples - expected.samples).max()
print(f"    {len(found.samples)} samples differ from those of one rank by {difference:.1g}")
assert difference < 1e-6' "$@"
}

# compare NAME ENSEMBLES ARGUMENTS...
compare() {
    local name=$1 ensembles=$2
    shift 2
    echo "$name"
    quietly on_hosta "$python" -m dnaspde sample "$@" --seed 1 -o "$name-alone.xdmf"
    quietly on_both -m dnaspde sample "$@" --seed 1 --ensembles "$ensembles" -o "$name.xdmf"
    require_same "$name.xdmf" "$name-alone.xdmf"
}

echo info
quietly on_both -m dnaspde info
grep "works on 4 rank" log
grep "MUMPS Cholesky works" log
grep "CG with GAMG works" log

echo "a program that imports mpi4py first"
quietly on_both -c 'from mpi4py import MPI
import dolfinx, dnaspde
assert set(MPI.COMM_WORLD.allgather(MPI.Get_processor_name())) == {"hosta", "hostb"}
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
dnaspde.MeshField(mesh, dnaspde.Matern(nu=1, length=0.2), method="dna", tol=1).sample(seed=1)'

ship=("$project/meshes/ship.geo" --nu 1 --length 0.2)
cube=(box:12x12x12 --nu 0.5 --length 0.3)
compare readme 1 "${ship[@]}" -n 10
compare dna-direct 1 "${ship[@]}" -n 10 --method dna --normalise
compare dna-iterative 1 "${cube[@]}" -n 3 --method dna --solver iterative
compare vecchia 1 "${cube[@]}" -n 40 --method vecchia
compare ensembles 2 "${ship[@]}" -n 100 --method dna
compare single-ranks 4 "${cube[@]}" -n 100 --method vecchia

echo "a picture"
quietly on_both -m dnaspde sample "${ship[@]}" -n 10 -o ship.xdmf --plot ship.png
test -s ship.png

echo "the host of the first rank is killed, and the other resumes"
long=(-m dnaspde sample box:128x128 --nu 1 --length 0.2 --method dna --seed 1)
wanted=4000
on_both "${long[@]}" -n $wanted -o broken.xdmf >broken.log 2>&1 &
job=$!
finished() {
    HDF5_USE_FILE_LOCKING=FALSE "$python" -c \
        'import dnaspde; print(len(dnaspde.load("broken.xdmf").samples))' 2>/dev/null || echo 0
}
until [ "$(finished)" -gt 0 ]; do
    kill -0 $job || { cat broken.log; exit 1; }
    sleep 0.5
done
kill -9 "$HOSTB"
# Open MPI's mpirun can exit with 0 when it loses a host, so the file must show the interruption.
status=0
wait $job || status=$?
kept=$(finished)
echo "    mpirun exited with $status, and $kept of $wanted samples were kept"
test "$status" -ne 124  # the exit code of timeout: the other host's ranks were left hanging
test "$kept" -gt 0
test "$kept" -lt $wanted
unset HYDRA_IFACE  # the link has gone with the host
long+=(-n $((kept + 100)))
quietly on_hosta mpirun -host localhost:2 -n 2 "$python" "${long[@]}" -o broken.xdmf --resume
quietly on_hosta "$python" "${long[@]}" -o unbroken.xdmf
require_same broken.xdmf unbroken.xdmf
echo "All passed."
