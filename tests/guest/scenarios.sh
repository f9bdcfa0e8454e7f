# Makes the guest a VM host, and runs the scenarios on its kernel.
mount -t cgroup2 cgroup2 /sys/fs/cgroup
echo "+memory +pids +cpu" >/sys/fs/cgroup/cgroup.subtree_control
printf 'root:x:0:0::/:/bin/sh\n' >/etc/passwd
chmod 1777 /tmp
mount -t tmpfs tmp /tmp
export CROSSWITNESS_LAB_GUEST=1
/usr/bin/scenarios --include-ignored --test-threads=1 --skip guests:: --skip kernels:: --skip soak:: \
    --skip enclave:: --skip operating:: --skip reports:: "$(cat /filter)"
