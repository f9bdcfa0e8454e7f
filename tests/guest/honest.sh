# A guest that hides nothing. The scenario knows how many connections each step makes.
crosswitness-guest --detach
network_up
repeat() {
    count=$1
    shift
    for _ in $(seq "$count"); do "$@" >/dev/null 2>&1 || true; done
}
# The kernel draws a UDP socket's port at random, and two sockets that draw the same are one flow.
# So every step that makes several to one destination chooses their ports.
from_ports() {
    range=/proc/sys/net/ipv4/ip_local_port_range
    usual=$(cat $range)
    ports=$(seq "$1" "$2")
    shift 2
    for port in $ports; do
        echo "$port $port" >$range
        "$@" >/dev/null
    done
    echo "$usual" >$range
}

# Silent for longer than the host's timeout for UDP, and then for longer than the guest's.
workload idle udp 198.51.100.53:7 35 &
workload idle udp 198.51.100.7:53 65 &
workload idle tcp 198.51.100.9:7 65 &

repeat 120 wget -q -O /dev/null http://198.51.100.80/
repeat 50 wget -q -O /dev/null "http://[2001:db8:1::7]/"
from_ports 20001 20060 nslookup -type=a packages.example
repeat 40 ping -c 1 198.51.100.7
repeat 20 ping -6 -c 1 2001:db8:1::7
repeat 40 nc 198.51.100.80 81
repeat 5 nc -w 1 203.0.113.200 80
workload udp 21001 198.51.100.7:7 80 100
workload udp 22001 "[2001:db8:1::7]:7" 20 100
workload udp 23001 198.51.100.7:7 5 9000
workload udp 24001 "[2001:db8:1::7]:7" 5 9000
workload tcp 198.51.100.8:7 60 100
workload tcp 198.51.100.8:7 2 5000000
wget -q -O /dev/null http://198.51.100.81/8000000

# One port for five sockets in turn: one flow for each UDP destination, and two TCP connections.
repeat 2 workload udp 25000 198.51.100.7:7 1 300
workload udp 25000 198.51.100.53:7 1 300
repeat 2 from_ports 25000 25000 nc 198.51.100.80 81

# Tried, and never on the wire: no send, no neighbour, no route, and loopback.
workload udp 26001 198.51.100.99:7 10 0
repeat 2 nc -w 4 192.0.2.77 80
ip route add unreachable 198.51.100.98
repeat 2 nc 198.51.100.98 80
repeat 2 ping -c 1 127.0.0.1

# Two containers, behind NAT that changes their source ports.
ip=/usr/bin/ip
$ip link add inner type bridge
$ip address add 10.1.0.1/24 dev inner
$ip link set inner up
for n in 2 3; do
    $ip netns add "c$n"
    $ip link add "v$n" type veth peer name eth0 netns "c$n"
    $ip link set "v$n" master inner up
    $ip -n "c$n" address add "10.1.0.$n/24" dev eth0
    $ip -n "c$n" link set eth0 up
    $ip -n "c$n" route add default via 10.1.0.1
done
echo 1 >/proc/sys/net/ipv4/ip_forward
nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }
    add rule ip nat out ip saddr 10.1.0.0/24 oifname eth0 masquerade random'
repeat 10 $ip netns exec c2 wget -q -O /dev/null http://198.51.100.82/
repeat 5 $ip netns exec c2 ping -c 1 10.1.0.3

# The host now connects to us, on open ports and closed ones.
httpd -p 8080 -h /etc
pause inbound
wait
# Until the declarer has closed the last TCP connection.
sleep 5
grep VmRSS "/proc/$(pidof crosswitness-guest)/status"
killall crosswitness-guest
sleep 1
