#!/usr/bin/env bash
# The paper's experiment on 2 nodes of 4 GPUs. Run `python3 bootstrap.py` first, and submit this
# from the checkout. A job that is requeued or submitted again goes on from its checkpoints.
#SBATCH --job-name=shearscore
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=9
#SBATCH --time=24:00:00
#SBATCH --requeue
set -euo pipefail

srun .venv/bin/python train.py experiment=paper population=catsim trainer=ddp \
    trainer.num_nodes="$SLURM_NNODES" \
    trainer.devices="$SLURM_NTASKS_PER_NODE" \
    trainer.workers="$((SLURM_CPUS_PER_TASK - 1))" \
    hydra.run.dir=outputs/paper "$@"
