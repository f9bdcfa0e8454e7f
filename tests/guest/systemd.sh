#!/bin/busybox sh
# Process 1 of a guest that is a node: hands over to systemd, which runs the usual init as a service.
/bin/busybox mkdir -p /real /etc/systemd/system/crosswitness.service.d
/bin/busybox cat >/etc/systemd/system/lab.service <<END
[Service]
ExecStart=/lab-init
StandardOutput=tty
StandardError=tty
END
# There is no journal.
cd /etc/systemd/system
printf '[Service]\nStandardOutput=append:/run/services.log\n' >crosswitness.service.d/log.conf
/bin/busybox cp -r crosswitness.service.d crosswitness-guest.service.d
/bin/busybox cp -r crosswitness.service.d crosswitness-collector.service.d
echo "ID=lab" >/etc/os-release
printf 'root:x:0:0::/:/bin/sh\ncrosswitness-collector:x:900:900::/:/bin/sh\n' >/etc/passwd
echo "crosswitness-collector:x:900:" >/etc/group
/bin/busybox mkdir -p /var/tmp /tmp
# Nothing can pivot away from the initramfs itself, as a container runtime must.
/bin/busybox mount --bind / /real
cd /real
/bin/busybox mount --move . /
exec /bin/busybox chroot . /lib/systemd/systemd --unit=lab.service --show-status=no
