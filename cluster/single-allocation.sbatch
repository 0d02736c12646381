#!/bin/bash
# A whole run in one Slurm allocation: for sites where a job may not submit jobs, or where all the
# workers should start together. With largefluid's environment active:
#
#   sbatch --nodes=4 --ntasks=128 cluster/single-allocation.sbatch solve job.toml --out run
#
# The arguments are those of `largefluid`. Each task is one worker. Set INTERFACE, as in
# INTERFACE=ib0, to choose the network. Send the same command again to resume.
#
#SBATCH --job-name=largefluid
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
set -euo pipefail

# Every node must see this directory. Only you can read it.
private=$(mktemp -d "$PWD/.largefluid-keys.XXXXXX")
# Workers follow their scheduler, and remove what they have spilled.
trap 'rm -rf "$private"; kill ${scheduler:-} 2>/dev/null || true; wait' EXIT
trap 'exit 143' TERM

openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=largefluid \
    -keyout "$private/key.pem" -out "$private/certificate.pem" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/certificate.pem
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/certificate.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES='[]' DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'
export DASK_LOGGING__DISTRIBUTED=warning OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

log=dask-$SLURM_JOB_ID.log
common=(--scheduler-file "$private/scheduler.json" --protocol tls
    --no-dashboard --dashboard-address 127.0.0.1:0)
if [[ -n ${INTERFACE:-} ]]; then
    common+=(--interface "$INTERFACE")
    dask scheduler "${common[@]}" --port 0 2>>"$log" &
else
    dask scheduler "${common[@]}" --port 0 --host "$(hostname)" 2>>"$log" &
fi
scheduler=$!
srun dask worker "${common[@]}" --nthreads 1 --memory-limit "${SLURM_MEM_PER_CPU}MiB" \
    --death-timeout 120 2>>"$log" &

# The tile size is chosen for the workers present, so wait for them all.
address=$(timeout 300 python - "$private/scheduler.json" "$SLURM_NTASKS" <<'END'
import sys
from distributed import Client

with Client(scheduler_file=sys.argv[1]) as client:
    client.wait_for_workers(int(sys.argv[2]))
    print(client.scheduler.address)
END
) || { echo "The workers did not all join within five minutes. See $log." >&2; exit 1; }

largefluid "$@" --scheduler "$address"
