# The outer guest is a VM host. The inner one has vhost-vsock, with CID 42.
cd /tmp
printf '[[rule]]\nids = ["*"]\nexpect = ["net"]\n[channel]\nkeepalive = "1h"\n' >agent.toml
crosswitness run --config agent.toml >events.jsonl 2>agent.log &
agent=$!
until wget -q -O /dev/null http://127.0.0.1:9464/readyz 2>/dev/null; do sleep 1; done
workload vsock-serve 7000 &
QEMU_MODULE_DIR=/qemu qemu-system-x86_64 -L /qemu -name guest=inner -accel tcg -m 192 -nodefaults \
    -cpu qemu64,-cx16 -display none -serial stdio -no-reboot -device vhost-vsock-pci,guest-cid=42 \
    -kernel /inner/vmlinux -initrd /inner/initramfs \
    -append "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check cryptomgr.notests initcall_blacklist=init_kprobe_trace,trace_eval_sync,ftrace_check_for_weak_functions" </dev/null
until grep -q summary events.jsonl; do sleep 1; done
kill $agent
wait $agent
crosswitness verify --keys state/verify-keys.json events.jsonl
cat agent.log
grep -v checkpoint events.jsonl
