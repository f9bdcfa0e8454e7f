# For `crosswitness-guest gateway`: ordinary clients reach the host's proxy on 127.0.0.1:3128.
shutdown_grace: 5s
tcp_to_vsock:
  - bind: 127.0.0.1
    port: 3128
    vsock_cid: 2
    vsock_port: 8080
    proxy: true
