# /etc/supervisor/supervisor.yaml, in a guest that has only vsock. docs/guest.md has every key.
log_port: 5140
log_cid: 2  # 3 in a Nitro enclave
processes:
  - name: declarer
    role: sidecar
    command: /usr/bin/crosswitness-guest
    args: [run, --app-socket, /run/crosswitness.sock]
    ready: ready
    restart: always
    max_restarts: 5
    restart_window: 60s
  - name: gateway
    role: sidecar
    command: /usr/bin/crosswitness-guest
    args: [gateway, --config, /etc/vsockd/vsockd.yaml]
    ready: ready
    restart: always
    max_restarts: 5
    restart_window: 60s
  - name: app
    role: task
    command: /usr/bin/app
    env:
      http_proxy: http://127.0.0.1:3128
      https_proxy: http://127.0.0.1:3128
