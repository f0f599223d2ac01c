#!/bin/bash
# Run a command on the first of two test hosts, where `mpirun -host hosta,hostb` spans both.
#
#     stacks/two_hosts.sh ./run mpirun -host hosta,hostb -n 2 dnaspde info
#
# It needs root and iproute2, and MPICH or Open MPI 5. Each host has its own name, network,
# processes, /tmp, /dev/shm and cache, and they share the current folder. Other files under /tmp are
# hidden. `$ON hostb CMD` runs a command there, and `kill -9 $HOSTB` cuts its power. The hosts are
# namespaces on this machine that reach only each other, and they go with this script.
set -eu
dir=$(mktemp -d "$PWD/.hosts.XXXX")
holders=()
trap 'kill -9 "${holders[@]}" 2>/dev/null || true; rm -rf "$dir"' EXIT
printf '127.0.0.1 localhost\n192.0.2.1 hosta\n192.0.2.2 hostb\n' >"$dir/hosts"

cat >"$dir/on" <<END
#!/bin/bash
# Stands in for ssh. A process cannot enter a sibling's PID namespace, so mpirun stays outside those.
[ "\$1" = -x ] && shift
pid=\$(cat "$dir/\$1.pid"); shift
exec nsenter -t "\$pid" -n -u -i -m -p sh -c "cd '$PWD'; \$*"
END
chmod +x "$dir/on"

for host in hosta hostb; do
    unshare --net --uts --ipc --mount --pid --mount-proc --kill-child bash -ec '
        hostname $0; ip link set lo up; mount --bind $1/hosts /etc/hosts
        mount -t sysfs none /sys; mount -t tmpfs none /dev/shm; mount -t tmpfs none /tmp
        mkdir -p "$PWD"; mount --no-canonicalize --bind . "$PWD"
        touch $1/$0.up; exec sleep 3600' $host "$dir" &
    holders+=($!); disown
    until [ -e "$dir/$host.up" ]; do kill -0 $!; sleep 0.1; done
    pgrep -P $! >"$dir/$host.pid"
done
export HOSTA=$(<"$dir/hosta.pid") HOSTB=$(<"$dir/hostb.pid") ON=$dir/on
nsenter -t $HOSTA -n ip link add eth0 type veth peer name eth0 netns $HOSTB
$ON hosta 'ip addr add 192.0.2.1/24 dev eth0; ip link set eth0 up'
$ON hostb 'ip addr add 192.0.2.2/24 dev eth0; ip link set eth0 up'
for host in hosta hostb; do  # UCX passes over a link that is not up yet
    $ON $host 'until grep -q up /sys/class/net/eth0/operstate; do sleep 0.1; done'
done

export HYDRA_LAUNCHER=ssh HYDRA_LAUNCHER_EXEC=$ON HYDRA_IFACE=eth0
export PRTE_MCA_plm_ssh_agent=$ON PRTE_MCA_plm_ssh_no_tree_spawn=1
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-/tmp/cache}
nsenter -t $HOSTA -n "$@"
