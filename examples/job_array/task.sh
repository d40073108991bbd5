#!/bin/sh
#SBATCH --time=01:00:00
#SBATCH --output=work/task-%A-%a.log
Rscript model.R "$1" "$SLURM_ARRAY_TASK_ID" "$SLURM_ARRAY_TASK_COUNT"
