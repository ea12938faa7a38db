#!/usr/bin/env bash
# With medmatch's environment active on a shared disk:
#   sbatch cluster/slurm.sh study/job.toml --out runs/study
# A job that is cancelled, requeued or about to run out of time saves its work, and resumes when it
# next runs. See docs/how-to/slurm.md.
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

cores=${SLURM_CPUS_PER_TASK:?Submit this script with sbatch, and set --cpus-per-task}
join_seconds=${MEDMATCH_JOIN_SECONDS:-60}
attempts=3 # Ray gives up on a start after 30 s, which a busy node or a cold shared disk can take

# scancel sends SIGTERM to all the processes of a job at once. The driver can only save and leave
# cleanly while Ray's head is alive, so both are started with that signal blocked. This script
# receives it, interrupts the driver as Ctrl-C would, and ends Ray once the driver has ended.
without_sigterm=(python -c '
import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell starts background jobs with it ignored
os.execvp(sys.argv[1], sys.argv[1:])')

run_driver() {
  "${without_sigterm[@]}" medmatch run "$@" &
  driver=$!
  trap 'trap "" TERM; kill -INT "$driver"; wait "$driver"; exit' TERM
  wait "$driver"
}

# On one node medmatch starts its own Ray, which no other machine can reach.
if ((SLURM_JOB_NUM_NODES == 1)); then
  run_driver --workers "$cores" "$@"
  exit
fi

# Print the address of the interface through which this node reaches one of the given nodes. This
# node's own name will not do, because Debian and Ubuntu resolve it to 127.0.1.1.
address_towards() {
  local node name
  for node; do
    name=$(sinfo --noheader --Node --nodes="$node" --format=%o | sed -n 1p) || name=
    python - "${name:-$node}" <<'PYTHON' && return
import socket, sys
with socket.socket(type=socket.SOCK_DGRAM) as probe:
    try:
        probe.connect((sys.argv[1], 9))  # this chooses a route, and sends nothing
    except OSError as error:
        sys.exit(f"warning: there is no route to {sys.argv[1]}: {error}")
    address = probe.getsockname()[0]
if address.startswith("127."):
    sys.exit(f"warning: {sys.argv[1]} resolves to this node's loopback address")
print(address)
PYTHON
  done
  echo "error: no other node can be reached. Set MEDMATCH_HEAD_ADDRESS to this node's address." >&2
  return 1
}

# Make a private folder for Ray's logs and sockets. A socket's path holds only 107 bytes.
make_scratch() {
  local parent=${TMPDIR:-/tmp}
  ((${#parent} <= 18)) || parent=/tmp
  mktemp -d "$parent/mm-XXXXXXXX"
}

# Run Ray on a node other than the head until it ends or is told to, and leave no files there.
serve() {
  scratch=$(make_scratch) || exit
  trap 'kill -KILL $! 2>/dev/null; rm -rf "$scratch"' EXIT
  "$@" --temp-dir="$scratch" &
  wait $!
}

# Start Ray on another node, and say if it joins, is late, fails or leaves. Each node has an srun of
# its own, so that a broken node does not keep the others from starting.
add_node() {
  local node=$1 log=$scratch/$1.log deadline=$((SECONDS + join_seconds)) attempt event=
  for ((attempt = 1; attempt <= attempts; attempt++)); do
    : >"$log"
    srun --nodelist="$node" --nodes=1 --ntasks=1 --cpus-per-task="$cores" --export=ALL \
      bash -c "$(declare -f make_scratch serve)"'; serve "$@"' bash \
      "${ray_start[@]}" --address="$address" --num-cpus="$cores" </dev/null >>"$log" 2>&1 &
    while kill -0 $! 2>/dev/null; do
      if grep -q "Ray runtime started" "$log"; then
        echo "Node $node has joined." >&2
        wait $! || true
        event="has left"
        break 2
      elif ((deadline && SECONDS > deadline)); then
        echo "warning: node $node has not joined after $join_seconds s, and the run goes on" \
          "without it until it does. Check that it can reach $address." >&2
        deadline=0
      fi
      sleep 1
    done
  done
  echo "warning: node $node ${event:-did not join}, and the run goes on without it:" >&2
  tail -n 8 "$log" | sed "s/^/  $node: /" >&2
}

# Start Ray's head on this node, and wait until it has written down its address.
start_head() {
  local attempt client_port
  for ((attempt = 1; attempt <= attempts; attempt++)); do
    # Where gRPC is installed Ray also starts a client server, which has to be given a free port.
    client_port=$(python -c '
import importlib.util, socket
if importlib.util.find_spec("grpc"):
    print(socket.create_server(("", 0)).getsockname()[1])')
    HOME=$scratch "${without_sigterm[@]}" "${ray_start[@]}" --head --node-ip-address="$host" \
      --port=0 ${client_port:+"--ray-client-server-port=$client_port"} --include-dashboard=false \
      --no-monitor --temp-dir="$scratch" --num-cpus=$((cores - 1)) >"$scratch/head.out" 2>&1 &
    while kill -0 $! 2>/dev/null; do
      [[ ! -s $scratch/ray_current_cluster ]] || return 0
      sleep 0.5
    done
    echo "warning: Ray did not start on $SLURMD_NODENAME. It last said:" >&2
    tail -n 8 "$scratch/head.out" "$scratch"/session_latest/logs/raylet.{out,err} >&2 || true
  done
  echo "error: Ray failed to start $attempts times." >&2
  return 1
}

clean_up() {
  trap "" TERM
  # shellcheck disable=SC2046  # one word for each process
  { kill -KILL $(jobs -p) && wait; } 2>/dev/null || true
  rm -rf "$scratch"
}

# This script runs on the first node, which is the head and keeps one core for the driver.
mapfile -t others < <(scontrol show hostnames "$SLURM_JOB_NODELIST" | grep -vxF "$SLURMD_NODENAME")
host=${MEDMATCH_HEAD_ADDRESS:-$(address_towards "${others[@]}")}

# The token stays in the environment, where other users cannot read it.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=
# Ray would otherwise start a process for each core, and medmatch starts its own.
export RAY_enable_worker_prestart=0 RAY_prestart_worker_first_driver=0

scratch=$(make_scratch)
trap clean_up EXIT
# Finding this file in its home, the head does not probe cloud metadata addresses. The user's own
# packages and caches are still looked for in the real home.
echo '{}' >"$scratch/ray_bootstrap_config.yaml"
export PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local} XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache}

# The system chooses each port that is given as 0, so several jobs can share a node.
ray_start=(ray start --block --object-store-memory=268435456 --num-gpus=0 '--resources={"TPU": 0}'
  --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0)
start_head
address=$(<"$scratch/ray_current_cluster")
echo "Ray's head is on $SLURMD_NODENAME, at $address." >&2

for node in "${others[@]}"; do
  add_node "$node" &
done
run_driver "$@" --address "$address"
