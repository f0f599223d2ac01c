#!/bin/bash
# A run that is longer than one job. It takes the arguments of `dnaspde sample`:
#
#     sbatch examples/slurm.sh mesh.msh --nu 1 --length 0.2 -n 100000 -o fields.xdmf
#
# Two minutes before the time limit, Slurm's signal stops the run after its batch. The job then
# goes back into the queue, and goes on from the samples that are there. A failure ends it.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load here the modules or the environment that hold DOLFINx and dnaspde.

protocol=pmix  # for Open MPI; MPICH, as in the standalone wheels, needs pmi2
stopped=75     # any code that no failure has
# Without --ntasks, not every Slurm sets SLURM_NTASKS.
ranks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}

# Every rank is an ensemble, unless the arguments have an --ensembles of their own.
srun --mpi=$protocol --ntasks="$ranks" \
    dnaspde sample --ensembles "$ranks" "$@" --resume --stopped-code $stopped
code=$?
if [ $code -eq $stopped ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $code
