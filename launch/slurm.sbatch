#!/bin/bash
# Runs corroborate under Slurm, and goes on from its checkpoint after a time limit, a preemption or a lost node.
#
#   sbatch --cpus-per-task=16 launch/slurm.sbatch infer reports.csv --graph links.csv --out results
#
# Flags of sbatch override the lines below; a rank starts a thread for each of its CPUs. The folder that you submit
# from must be shared by the nodes. update and compare run too, and start again from the beginning. Without a
# --checkpoint of its own, infer uses $CHECKPOINT, or else checkpoints-JOBID.
#
#SBATCH --job-name=corroborate
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=2
#SBATCH --time=08:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

CORROBORATE_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export CORROBORATE_TOKEN
# From Slurm 22.05 on, srun does not take --cpus-per-task over from sbatch.
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

# A requeued job keeps its id, and so finds its checkpoints.
export CORROBORATE_CHECKPOINT=${CHECKPOINT:-${CORROBORATE_CHECKPOINT:-checkpoints-$SLURM_JOB_ID}}

# srun takes sbatch's --export over, which could withhold the token. All ranks end together by themselves, and Slurm
# must not kill those that are still saving.
options=(--export=ALL --kill-on-bad-exit=0)
# Unless told, it would use only the first component of a heterogeneous job.
[ "${SLURM_HET_SIZE:-1}" -lt 2 ] || options+=("--het-group=0-$((SLURM_HET_SIZE - 1))")
srun "${options[@]}" "${CORROBORATE:-corroborate}" "$@" --cluster &
step=$!
trap 'kill -USR1 "$step"' USR1 USR2
trap '' TERM
# A trapped signal cuts `wait` short.
while wait "$step"; code=$?; kill -0 "$step" 2>/dev/null; do :; done

# 75 is a signal or a lost peer. Above 128, a rank was killed, and srun gives the highest code of all ranks.
if [ "$code" -eq 75 ] || [ "$code" -gt 128 ]; then
    # A job that was cancelled, or that Slurm is requeueing itself, is no longer running.
    state=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T)
    if [ "$state" = RUNNING ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${RESTARTS:-20}" ]; then
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$code"
