# /etc/vsockd/vsockd.yaml, in the guest: ordinary clients reach the host's proxy on 127.0.0.1:3128.
shutdown_grace: 5s
tcp_to_vsock:
  - bind: 127.0.0.1
    port: 3128
    vsock_cid: 2  # 3 in a Nitro enclave
    vsock_port: 8080
    proxy: true
