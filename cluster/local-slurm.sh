#!/bin/bash
# A one-node Slurm on loopback, for trying `largefluid submit` and for the tests.
#
#   cluster/local-slurm.sh start
#   eval "$(cluster/local-slurm.sh env)"
#   cluster/local-slurm.sh stop
#
# It needs root and Debian's slurmctld, slurmd, slurm-client and munge. Its configuration, key,
# socket and logs are all in one directory, so a Slurm or munge that the machine has is not touched.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

state=${LOCAL_SLURM_DIR:-/var/lib/largefluid-slurm}
port=${LOCAL_SLURM_PORT:-16817} # and the next one
cpus=${LOCAL_SLURM_CPUS:-4}     # as declared to Slurm: the machine may have fewer
export SLURM_CONF=$state/slurm.conf

fail() {
    echo "$0: $*" >&2
    exit 1
}

# A pid file can outlive its process, and the number be reused. Ours has our SLURM_CONF.
is_running() {
    local pid
    pid=$(cat "$state/$1.pid" 2>/dev/null) &&
        [[ $(cat "/proc/$pid/comm" 2>/dev/null) == "$1" ]] &&
        grep -qzxF "SLURM_CONF=$SLURM_CONF" "/proc/$pid/environ" 2>/dev/null
}

all_running() { is_running munged && is_running slurmctld && is_running slurmd; }
has_ended() { ! is_running "$1"; }
node_is_up() { [[ $(sinfo -h -o %T 2>/dev/null) =~ ^(idle|mixed|allocated)$ ]]; }
queue_is_empty() { [[ -z $(squeue -h 2>/dev/null) ]]; }

within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.1
    done
}

configure() {
    local host memory
    host=$(hostname -s)
    memory=$(awk '/^MemTotal/ { print int($2 / 1024) }' /proc/meminfo)
    cat >"$SLURM_CONF" <<END
ClusterName=local
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0,bf_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=10
NodeName=$host NodeAddr=127.0.0.1 CPUs=$cpus RealMemory=$memory
PartitionName=local Nodes=ALL Default=YES MaxTime=INFINITE State=UP
END
}

start() {
    for program in munged mungekey slurmctld slurmd sbatch; do
        command -v $program >/dev/null || fail "$program is missing. On Debian:" \
            "apt-get install --no-install-recommends slurmctld slurmd slurm-client munge"
    done
    all_running && within 5 node_is_up && return
    stop
    rm -rf "$state"/{controller,node,munge.key,munge.socket,munge.socket.lock}
    mkdir "$state"/{controller,node}
    configure
    mungekey --create --keyfile="$state/munge.key"
    # The daemons must not inherit descriptor 9, or they would hold the lock for ever.
    {
        munged --key-file="$state/munge.key" --socket="$state/munge.socket" \
            --pid-file="$state/munged.pid" --log-file="$state/munged.log" \
            --seed-file="$state/munged.seed" && slurmctld -c && slurmd -c
    } 9>&- && within 20 all_running && within 20 node_is_up && return
    stop
    fail "Slurm did not start. See the logs in $state."
}

stop() {
    if all_running; then
        squeue -h -o %A | xargs -r scancel || true
        within 15 queue_is_empty || true
    fi
    for daemon in slurmd slurmctld munged; do
        if is_running $daemon; then
            pid=$(<"$state/$daemon.pid")
            kill "$pid"
            within 10 has_ended $daemon || kill -KILL "$pid"
        fi
        rm -f "$state/$daemon.pid"
    done
}

case ${1:-} in
start | stop)
    ((EUID == 0)) || fail "$1 needs root."
    [[ $state =~ ^/[[:alnum:]_./-]+$ ]] || fail "LOCAL_SLURM_DIR must be a plain absolute path."
    umask 022
    mkdir -p "$state"
    [[ -e $state/lock || -z $(ls -A "$state") ]] || fail "$state holds something else."
    exec 9>"$state/lock"
    flock 9
    "$1"
    ;;
env) printf 'export SLURM_CONF=%q\n' "$SLURM_CONF" ;;
*) fail "usage: $0 start|stop|env" ;;
esac
