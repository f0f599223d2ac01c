#!/bin/bash
# 100,000 fields on 4 nodes: sbatch examples/slurm.sh MESH
# Submit it again until it ends with 0. Each job goes on from the samples that are there.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120

# Load here the modules or the environment that hold DOLFINx and dnaspde.

srun dnaspde sample "$1" --nu 1 --length 0.2 -n 100000 --seed 1 \
    --ensembles "$SLURM_NTASKS" --resume -o fields.xdmf
