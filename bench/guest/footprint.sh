# The guest program at work, with every hook on, and what it holds in KiB.
crosswitness-guest --detach
network_up
for _ in 1 2 3 4 5; do
    for _ in 1 2 3 4; do wget -q -O /dev/null http://198.51.100.80/; done
    sleep 1
    awk '/^VmRSS/ { print "resident", $2 }' "/proc/$(pidof crosswitness-guest)/status"
done
