# Times an unrelated process's work, in turns without and with the agent's host-wide hooks.
cd /tmp
: >agent.toml
measure() {
    for work in exec unix-connect tcp-connect vsock-write; do
        for _ in 1 2 3; do echo "$1 $work $(workload time $work)"; done
    done
}
for _ in 1 2 3; do
    measure without
    crosswitness run --config agent.toml >/dev/null 2>agent.log &
    until wget -q -O /dev/null http://127.0.0.1:9464/readyz 2>/dev/null; do sleep 1; done
    # Every hook must be live, or this would measure nothing.
    if grep "witness for now" agent.log; then exit 1; fi
    measure with
    kill $!
    wait
done
