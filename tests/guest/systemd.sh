#!/bin/busybox sh
# Process 1 of a guest that is a node: hands over to systemd, which runs the usual init as a service.
/bin/busybox mkdir -p /real /etc/systemd/system
/bin/busybox cat >/etc/systemd/system/lab.service <<END
[Service]
ExecStart=/lab-init
StandardOutput=tty
StandardError=tty
END
echo "ID=lab" >/etc/os-release
echo "root:x:0:0::/:/bin/sh" >/etc/passwd
# Nothing can pivot away from the initramfs itself, as a container runtime must.
/bin/busybox mount --bind / /real
cd /real
/bin/busybox mount --move . /
exec /bin/busybox chroot . /lib/systemd/systemd --unit=lab.service --default-standard-output=tty --show-status=no
