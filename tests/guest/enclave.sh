#!/bin/busybox sh
# Process 1 of a guest with no network device: loads its drivers, and becomes the supervisor.
/bin/busybox mkdir -p /run /tmp
/bin/busybox --install -s /bin
for module in $(/bin/cat /modules/order); do
    /bin/insmod "/modules/$module" 2>/dev/null
done
exec /usr/bin/crosswitness-guest supervise
