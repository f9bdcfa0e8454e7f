#!/usr/bin/env python3
"""A stand-in for the Kubernetes API's list and watch of pods: kube_api.py FOLDER PORT.

It serves the pods' metadata in FOLDER/pods.json over TLS on loopback, writes FOLDER/kubeconfig,
and notes each request in FOLDER/requests.
"""

import json
import ssl
import subprocess
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

FOLDER, PORT, TOKEN = Path(sys.argv[1]), int(sys.argv[2]), "test-token"
META = {"apiVersion": "meta.k8s.io/v1", "kind": "PartialObjectMetadata"}


def pods() -> list[dict[str, Any]]:
    listed = json.loads((FOLDER / "pods.json").read_text())
    return [{**META, "metadata": {**pod, "resourceVersion": "1"}} for pod in listed]


class Api(BaseHTTPRequestHandler):
    listed: list[dict[str, Any]] = []

    def do_GET(self) -> None:
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            return self.send_error(401)
        with (FOLDER / "requests").open("a") as requests:
            print(self.path, self.headers["Accept"], file=requests)
        self.send_response(200)
        if "watch=true" not in self.path:
            Api.listed = pods()
            kind = {**META, "kind": "PartialObjectMetadataList"}
            page = {**kind, "metadata": {"resourceVersion": "1"}, "items": Api.listed}
            self.send_header("Content-Length", str(len(json.dumps(page)) + 1))
            self.end_headers()
            return self.send(page)
        self.end_headers()
        known = Api.listed
        while True:
            now = pods()
            for change, these, others in [("ADDED", now, known), ("DELETED", known, now)]:
                for pod in these:
                    if pod not in others:
                        self.send({"type": change, "object": pod})
            known = now
            time.sleep(0.05)

    def send(self, value: dict[str, Any]) -> None:
        self.wfile.write(json.dumps(value).encode() + b"\n")

    def log_message(self, *_: Any) -> None:
        pass


def make_certificates() -> None:
    new = "openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    for rest in [
        "-subj /CN=authority -keyout ca.key -out ca.crt",
        "-subj /CN=api -keyout api.key -out api.crt -CA ca.crt -CAkey ca.key"
        " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ]:
        subprocess.run(f"{new} {rest}".split(), cwd=FOLDER, check=True, capture_output=True)


def main() -> None:
    if not (FOLDER / "api.crt").exists():
        make_certificates()
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(FOLDER / "api.crt", FOLDER / "api.key")
    server = ThreadingHTTPServer(("127.0.0.1", PORT), Api)
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    cluster = {"server": f"https://127.0.0.1:{PORT}", "certificate-authority": str(FOLDER / "ca.crt")}
    config = {
        "clusters": [{"name": "c", "cluster": cluster}],
        "users": [{"name": "u", "user": {"token": TOKEN}}],
        "contexts": [{"name": "x", "context": {"cluster": "c", "user": "u"}}],
        "current-context": "x",
    }
    (FOLDER / "kubeconfig").write_text(json.dumps(config))
    server.serve_forever()


if __name__ == "__main__":
    main()
