#!/usr/bin/env bash
# Start a Slurm of one node, and run examples/slurm.sh on it through its time limit to the end:
#
#     stacks/debian.sh trixie /var/tmp/trixie stacks/slurm.sh
#
# It takes about five minutes. The daemons see a loopback network of their own, and end with it.
set -euo pipefail
[ $$ = 1 ] || exec unshare --net --pid --uts --fork --kill-child --mount-proc "$0"
example=$(realpath "$(dirname "$0")/../examples/slurm.sh")
cd "$(mktemp -d)"

ip link set lo up
ip address add 127.0.0.2/8 dev lo
hostname localhost
mkdir -p state spool /run/munge
chown munge: /run/munge
runuser -u munge -- munged --force

export SLURM_CONF=$PWD/slurm.conf
echo CgroupPlugin=disabled >cgroup.conf
cat >slurm.conf <<END
ClusterName=trial
SlurmctldHost=localhost
SlurmUser=root
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
AuthInfo=cred_expire=10
SchedulerParameters=sched_interval=2
NodeName=localhost CPUs=4 RealMemory=4000
PartitionName=all Nodes=localhost Default=YES State=UP
END
slurmctld
slurmd

echo "The ranks find each other, and info fails where they do not."
timeout 120 srun -n 2 --mpi=pmix dnaspde info | grep "works on 2 rank"
if timeout 120 srun -n 2 --mpi=none dnaspde info >/dev/null 2>&1; then exit 1; fi

echo "Independent tasks write files of their own."
timeout 120 srun -n 2 --mpi=none sh -c 'dnaspde sample box:8x8 --nu 1 --length 0.3 -o $SLURM_PROCID.npz' \
    >/dev/null 2>&1
test -s 0.npz -a -s 1.npz

submit() { sbatch --parsable --nodes=1 --ntasks-per-node=2 --time=1 --signal=USR1@20 "$example" "$@"; }
await() {
    timeout 900 sh -c "while [ -n \"\$(squeue --noheader --jobs $1)\" ]; do sleep 1; done"
    scontrol show job "$1" | grep -o -E "(JobState|Restarts|ExitCode)=[^ ]*" | paste -s
}

echo "A failure is not requeued."
await "$(submit missing.msh --nu 1 --length 0.2 -o none.xdmf)" | grep -P "FAILED\tRestarts=0\tExitCode=2"

echo "A long run is."
problem=(box:16x16x16 --nu 0.5 --length 0.3 --method dna --solver iterative -n 2500 --seed 1)
job=$(submit "${problem[@]}" -o fields.xdmf)
await "$job" | grep -P "COMPLETED\tRestarts=[1-9]"
grep -a -o -E "stopped by a signal.*|samples .* were there" "slurm-$job.out"
mpirun -n 2 dnaspde sample "${problem[@]}" --ensembles 2 -o unbroken.xdmf >/dev/null 2>&1
python -c 'import dnaspde
resumed, unbroken = (dnaspde.load(f"{name}.xdmf").samples for name in ("fields", "unbroken"))
difference = abs(resumed - unbroken).max()
print(f"{len(resumed)} samples differ from an unbroken run by at most {difference:.1g}.")
assert difference < 1e-6'
