#!/bin/sh
#SBATCH --job-name=rapnet
#SBATCH --ntasks=4
#SBATCH --time=10
#
# Run a cell under Slurm: the eNodeB where this script runs, and a share of the UEs in each task.
#
#     sbatch --ntasks=8 launch/slurm.sbatch [SCENARIO] [options of rapnet enodeb]
#     salloc --ntasks=8 launch/slurm.sbatch [SCENARIO] [options of rapnet enodeb]
#
# Start it in a folder that all nodes share, with rapnet on the PATH. The result goes to the job's
# output, and the logs to logs/slurm-JOBID. Set RAPNET_HOST if the nodes cannot reach this machine
# by its name.
set -eu
[ -n "${SLURM_JOB_ID:-}" ] || { echo "error: start this script with sbatch or salloc" >&2; exit 2; }
scenario=paper
case ${1:--} in -*) ;; *) scenario=$1 && shift ;; esac

# Run the command in $1 with those of the other arguments that are options named in $wanted.
with_wanted_options() {
    command=$1 && shift
    is_value=
    for word; do
        shift
        if [ -n "$is_value" ]; then
            is_value= && set -- "$@" "$word"
            continue
        fi
        for option in $wanted; do
            case $word in
            "$option") is_value=yes && set -- "$@" "$word" ;;
            "$option"=*) set -- "$@" "$word" ;;
            esac
        done
    done
    "$command" "$@"
}

last_value() { for word; do value=${word#--log-dir=}; done && printf %s "${value:-}"; }

# One key serves all the UEs, as every task can read this folder anyway.
make_keys() { rapnet keygen "$scenario" --shards 1 --out "$private" "$@" >&2; }

# A task that dies must not take the others with it: the eNodeB evicts its UEs and goes on.
start_ues() {
    exec srun --kill-on-bad-exit=0 --wait=0 rapnet ue "$scenario" --connect "$address" \
        --keys "$private" --run-name "$run" --isolate-faults "$@" >&2
}

run=slurm-$SLURM_JOB_ID
wanted=--log-dir
logs=$(with_wanted_options last_value "$@")
[ ! -e "${logs:-logs}/$run" ] || run=$run-$$ # one allocation may see many runs
private=$(mktemp -d "./.$run-XXXXXX")
enodeb= ues=
trap 'kill $enodeb $ues 2>/dev/null || true; wait; rm -rf "$private"' EXIT
trap 'exit 130' HUP INT TERM
wanted="--capacity --rule --set --encoding"
with_wanted_options make_keys "$@"

rapnet enodeb "$scenario" --bind 'tcp://*:0' --address-file "$private/address" \
    --keys "$private" --run-name "$run" "$@" &
enodeb=$!
until [ -s "$private/address" ]; do
    kill -0 $enodeb 2>/dev/null || { wait $enodeb; exit; }
    sleep 0.1
done
address=tcp://${RAPNET_HOST:-${SLURMD_NODENAME:-$(hostname)}}:$(sed 's/.*://' "$private/address")

wanted="$wanted --fault --seed --log-dir --run-name"
with_wanted_options start_ues "$@" &
ues=$!
wait $ues || true
ues=
wait $enodeb && code=0 || code=$?
enodeb=
exit $code
