#!/bin/bash
#SBATCH --ntasks=32
#SBATCH --time=02:00:00
#SBATCH --requeue

# A form cache that all nodes see, so that each form is compiled once.
export XDG_CACHE_HOME=$SLURM_SUBMIT_DIR/.cache
# The first run starts afresh; a requeued or resubmitted one goes on from the checkpoint.
srun fecontrol solve case.toml --output result --resume
