#!/bin/sh
#SBATCH --job-name=rapnet
#SBATCH --ntasks=4
#SBATCH --time=10
#
# Run a cell under Slurm: the eNodeB on the job's first node, and a share of the UEs in each task.
#
#     sbatch --ntasks=8 launch/slurm.sbatch [SCENARIO] [options of rapnet enodeb]
#
# Submit it from a folder that all nodes share, with rapnet on the PATH. The result goes to the
# job's output, and the logs to logs/slurm-JOBID. Set RAPNET_HOST if the other nodes cannot reach
# the first one by its Slurm name.
set -eu
scenario=paper
case ${1:--} in -*) ;; *) scenario=$1 && shift ;; esac

run=slurm-$SLURM_JOB_ID
private=$(mktemp -d "./.$run-XXXXXX")
trap 'rm -rf "$private"' EXIT
trap 'exit 1' INT TERM
rapnet keygen "$scenario" --shards "$SLURM_NTASKS" --out "$private" >&2

rapnet enodeb "$scenario" --bind 'tcp://*:0' --address-file "$private/address" \
    --keys "$private" --run-name "$run" "$@" &
enodeb=$!
until [ -s "$private/address" ]; do
    kill -0 $enodeb 2>/dev/null || { wait $enodeb; exit; }
    sleep 0.1
done
address=tcp://${RAPNET_HOST:-$SLURMD_NODENAME}:$(sed 's/.*://' "$private/address")

# A task that dies must not take the others with it: the eNodeB evicts its UEs and goes on.
srun --kill-on-bad-exit=0 --wait=0 \
    rapnet ue "$scenario" --connect "$address" --keys "$private" --run-name "$run" >&2 || true
wait $enodeb
