#!/usr/bin/env bash
# Run the tests on Debian's own DOLFINx, PETSc and Open MPI, in a chroot. It needs root.
#
#     stacks/debian.sh trixie /var/tmp/trixie            both test suites
#     stacks/debian.sh sid /var/tmp/sid dnaspde info     or any command, through ./run
#
# The folder is built on first use, which takes about 6 minutes and 3 GB. Each call copies the
# project's files to /project in it.
set -euo pipefail
[ $# -ge 2 ] || { sed -n '2,8s/^# \?//p' "$0" >&2; exit 2; }
suite=$1 root=$(realpath -m "$2")
shift 2
cd "$(dirname "$0")/.."

packages=(python3-dolfinx python3-dolfinx-real openmpi-bin python3-venv python3-dev python3-gmsh
          gcc libc6-dev git ca-certificates)
[ "$suite" != trixie ] || packages+=(slurmctld slurmd slurm-client munge iproute2)

# The mounts belong to a namespace of their own, and go with it.
inside() {
    unshare --mount sh -ec '
        root=$1; shift
        mount --bind "$root" "$root"
        mount -t proc proc "$root/proc"
        mount -t sysfs sysfs "$root/sys"
        mount -t tmpfs tmpfs "$root/dev/shm"
        mount -t devpts devpts "$root/dev/pts"
        exec chroot "$root" env -i HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin \
            DEBIAN_FRONTEND=noninteractive PIP_CERT=/etc/host-certificates.crt \
            OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
            OMPI_MCA_btl=self,sm OMPI_MCA_mpi_yield_when_idle=1 \
            PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe PRTE_MCA_mapby=:oversubscribe "$@"
    ' sh "$root" "$@"
}

if [ ! -e "$root/built" ]; then
    debootstrap --variant=minbase "$suite" "$root"
    cp /etc/hosts "$root/etc/hosts"
    cp /etc/ssl/certs/ca-certificates.crt "$root/etc/host-certificates.crt"
    printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"  # installing starts no daemon
    chmod +x "$root/usr/sbin/policy-rc.d"
    echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/no-sync"
    inside apt-get install -qq -y --no-install-recommends "${packages[@]}"
    touch "$root/built"
fi

mkdir -p "$root/project"
find "$root/project" -mindepth 1 -maxdepth 1 ! -name '.venv' ! -name '*.egg-info' -exec rm -r {} +
git ls-files -z --cached --others --exclude-standard |
    tar --create --null --ignore-failed-read --files-from - | tar --extract -C "$root/project"

[ $# -gt 0 ] || set -- sh -ec 'pytest; pytest -m slow -n 0'
inside env --chdir /project ./run "$@"
