#!/bin/bash
# Runs corroborate under Open MPI's or MPICH's launcher, and again after a lost rank.
#
#   launch/mpirun.sh -n 4 --hostfile hosts -- infer reports.csv --checkpoint ckpt --out results
#
# What comes before -- is for the launcher, which only starts the processes: corroborate does not use MPI. Add
# --coordinator if the other hosts do not reach rank 0's by its own name. To stop the job, signal this script and not
# the launcher: the ranks then save, and it exits 75.
set -u

options=()
while [ $# -gt 0 ] && [ "$1" != -- ]; do
    options+=("$1")
    shift
done
if [ $# -lt 2 ]; then
    echo "usage: $0 [LAUNCHER OPTIONS] -- infer ..." >&2
    exit 2
fi
shift

launcher=${MPIRUN:-mpirun}
# Open MPI would bind each rank to one core. MPICH binds nothing unless asked.
if "$launcher" --version 2>&1 | grep -q -e 'Open MPI' -e OpenRTE; then
    options+=(--bind-to none)
fi

# Launchers may put exported variables on a command line, so the token goes in a file that only you can read.
token=$(mktemp "$PWD/.corroborate-token.XXXXXX") || exit 1
trap 'rm -f "$token" "$token.hosts"' EXIT
od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$token"

# After SIGTERM or SIGINT, Open MPI kills its ranks within a second, but all launchers pass SIGUSR1 on and wait.
stopped='' child=''
trap 'stopped=yes; [ -z "$child" ] || kill -USR1 "$child" 2>/dev/null' INT TERM USR1 USR2

# In a process group of its own, the launcher does not get the terminal's Ctrl-C. It stays in this session, by which PBS
# finds the processes to kill or suspend.
launch() {
    [ -z "$stopped" ] || exit 75
    set -m
    "$launcher" "${options[@]}" "$@" </dev/null &
    child=$!
    set +m
    # A trapped signal cuts `wait` short.
    while wait "$child"; kill -0 "$child" 2>/dev/null; do :; done
    wait "$child"
    code=$? child=''
}

# Open MPI 5 and MPICH do not tell the ranks where rank 0 is, so the launcher is asked where it puts them.
place=()
if ! printf '%s\n' "$@" | grep -q -e '^--coordinator$' -e '^--coordinator='; then
    # shellcheck disable=SC2016
    launch sh -c 'echo "corroborate-host ${OMPI_COMM_WORLD_RANK:-${PMI_RANK:-}} $(uname -n)"' >"$token.hosts"
    first=$(sed -n 's/.*corroborate-host 0 //p' "$token.hosts")
    # On one host, the ranks meet on loopback.
    if [ -n "$first" ] && [ "$(sed -n 's/.*corroborate-host [0-9]* //p' "$token.hosts" | sort -u | wc -l)" -gt 1 ]; then
        place=(--coordinator "$first")
    fi
fi

for ((restart = 0; ; restart++)); do
    launch "${CORROBORATE:-corroborate}" "$@" "${place[@]}" --cluster --token-file "$token"
    # After passing a signal on, MPICH's launcher sometimes exits 0 although its ranks have exited 75. So a job that was
    # told to stop never counts as finished.
    [ -z "$stopped" ] || exit 75
    # Launchers have their own codes for a killed rank. 1 and 2 are ours, and would only happen again.
    if [ "$code" -le 2 ] || [ "$restart" -ge "${RESTARTS:-3}" ]; then
        exit "$code"
    fi
done
