#!/bin/busybox sh
# Process 1 of a test guest: sets the machine up, runs /main.sh and powers off.
/bin/busybox mkdir -p /proc /sys /dev /tmp /run /etc /var
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
ln -sf /run /var/run
if [ $$ = 1 ]; then
    mount -t proc proc /proc
    mount -t sysfs sysfs /sys
    mount -t devtmpfs dev /dev
fi
for module in $(cat /modules/order); do
    insmod "/modules/$module" 2>/dev/null
done
ip link set lo up

network_up() {
    ip link set eth0 up
    ip address add 192.0.2.2/24 dev eth0
    echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad
    ip address add 2001:db8::2/64 dev eth0
    ip route add default via 192.0.2.1
    ip -6 route add default via 2001:db8::1
    echo "nameserver 198.51.100.53" >/etc/resolv.conf
    while ip -6 address show eth0 | grep -q tentative; do sleep 0.1; done
}

# Waits until the host has done its part.
pause() {
    echo "paused at $1"
    read -r _
}

(
    set -e
    . /main.sh
)
echo "guest script exited with $?"
poweroff -f
