#!/usr/bin/env bash
# A sweep on a Slurm cluster, one process for each GPU. From a checkout on the shared file system:
#
#     scripts/setup cuda
#     sbatch scripts/sweep.slurm henon --period 10-100 --count 10 --out henon-sweep
#
# The arguments are those of `upo sweep`. Options given to sbatch override the lines below, and the same
# job resumes on any number of nodes. This script has not been run on a cluster.
#
#SBATCH --job-name=upo-sweep
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.log
set -euo pipefail

# Slurm runs a copy of this file, so the checkout is found from where the job was submitted.
upo=${UPO:-$SLURM_SUBMIT_DIR/.venv/bin/upo}

# Whether Slurm requeues a pre-empted job or cancels it is the site's choice (PreemptMode), and a cancelled one must be
# submitted again. Shortly before the time limit, the job requeues itself.
trap 'scontrol requeue "$SLURM_JOB_ID"; wait' USR1

# If a task dies, the others take over its work. A shell runs its traps only while it waits, hence the background.
srun --kill-on-bad-exit=0 --cpus-per-task="$SLURM_CPUS_PER_TASK" "$upo" sweep "$@" --distributed &
wait $!
