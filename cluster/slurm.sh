#!/usr/bin/env bash
# With medmatch's environment active on a shared disk:
#   sbatch cluster/slurm.sh study/job.toml --out runs/study
# A job that is requeued, or submitted again after its time ran out, resumes.
#SBATCH --job-name=medmatch
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@60
set -euo pipefail

# The token stays in the environment, where other users cannot read it.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=

# Finding this file in its home, the head does not probe cloud metadata addresses.
scratch=$(mktemp -d "/tmp/mm-$SLURM_JOB_ID-XXXX")
echo '{}' >"$scratch/ray_bootstrap_config.yaml"
started=()
trap 'kill "${started[@]}" 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT

# This script runs on the first node, which is the head and keeps one core for the driver.
host=$(python -c 'import socket; print(socket.gethostbyname(socket.gethostname()))')
port=$((20000 + SLURM_JOB_ID % 10000))
node=(ray start --block --object-store-memory=268435456)
HOME=$scratch "${node[@]}" --head --node-ip-address="$host" --port="$port" --temp-dir="$scratch" \
  --include-dashboard=false --num-cpus=$((SLURM_CPUS_PER_TASK - 1)) >/dev/null &
started+=($!)
until ray health-check --address="$host:$port" >/dev/null 2>&1; do
  kill -0 "${started[0]}"
  sleep 1
done

others=$((SLURM_JOB_NUM_NODES - 1))
if ((others > 0)); then
  srun --nodes="$others" --ntasks="$others" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    --exclude="$SLURMD_NODENAME" --no-kill --kill-on-bad-exit=0 \
    "${node[@]}" --address="$host:$port" --num-cpus="$SLURM_CPUS_PER_TASK" >/dev/null &
  started+=($!)
fi

medmatch run "$@" --address "$host:$port" &
driver=$!
trap 'kill -TERM "$driver"; wait "$driver"; exit 1' TERM
wait "$driver"
