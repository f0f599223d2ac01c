#!/usr/bin/env bash
# Build the image and use it as a user would: docker/smoke.sh [BASE]
# ENGINE is docker (the default), podman or buildah. STACK is wheels (the default) or debian.
set -euo pipefail
cd "$(dirname "$0")/.."
engine=${ENGINE:-docker} image=dnaspde-smoke stranger=54321

"$engine" build -f docker/Dockerfile -t "$image" --build-arg "STACK=${STACK:-wheels}" \
    ${1:+--build-arg "BASE=$1"} .
folder=$(mktemp -d)
chmod 777 "$folder"
container=
trap 'rm -rf "$folder"; [ -z "$container" ] || buildah rm "$container" >/dev/null' EXIT
[ "$engine" != buildah ] || container=$(buildah from "$image")

# inside USER SCRIPT. An empty USER is the image's own.
inside() {
    local options=(--volume "$folder:/data" ${1:+--user "$1:$1"})
    if [ -n "$container" ]; then timeout 300 buildah run "${options[@]}" "$container" sh -ec "$2"
    else timeout 300 "$engine" run --rm "${options[@]}" "$image" sh -ec "$2"; fi
}

inside "" '[ "$(id -u)" != 0 ]; mpirun -n 2 dnaspde info' | tee "$folder/info"
grep -q "works on 2 rank" "$folder/info"
[ "$(grep -c "not available" "$folder/info")" = 0 ]

# With CC=false, a form that is not compiled already fails.
inside $stranger '
    export CC=false
    problem="/opt/dnaspde/meshes/ship.geo --nu 1.5 --length 0.2 --method robin -n 8 --seed 1"
    mpirun -n 2 dnaspde sample $problem -o two.xdmf --plot two.png
    dnaspde sample $problem -o one.npz
    dnaspde sample box:6x6x6 --nu 0.5 --length 0.3 --method dna --space P2 -o cube.vtu
    python3 -c "
import dnaspde
one, two = (dnaspde.load(name).samples for name in (\"one.npz\", \"two.xdmf\"))
assert len(one) == 8 and abs(one - two).max() < 1e-6 and 0.7 < one.std() < 1.3"'
test -s "$folder/two.png"

# Most programs import DOLFINx first. VTK's own .vtu needs the library that reads it.
inside $stranger '
    python3 -c "
import dolfinx, dnaspde, vtkmodules.vtkIOXML as xml
reader, writer = xml.vtkXMLUnstructuredGridReader(), xml.vtkXMLUnstructuredGridWriter()
reader.SetFileName(\"cube.vtu\")
writer.SetInputConnection(reader.GetOutputPort())
writer.SetFileName(\"appended.vtu\")
writer.Write()
assert dnaspde.read_mesh(\"appended.vtu\").topology.index_map(3).size_global == 6**4"'

# A user's own forms still compile.
inside $stranger 'mpirun -n 2 python3 /opt/dnaspde/examples/darcy_multilevel.py'
echo "The image works."
