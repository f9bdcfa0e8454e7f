#!/usr/bin/env python3
"""An OTLP/HTTP logs receiver on the official protobuf definitions: otlp_receiver.py ANSWER...

It gives each ANSWER to one request that has records, and then accepts all. An answer is a status,
or `partial`. It prints its port, and then each request as a line of JSON.
"""

import json
import sys
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from google.protobuf.json_format import MessageToDict
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import (
    ExportLogsServiceRequest,
    ExportLogsServiceResponse,
)

ANSWERS = sys.argv[1:]


class Receiver(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        request = ExportLogsServiceRequest.FromString(body)
        request.DiscardUnknownFields()
        scopes = [scope for logs in request.resource_logs for scope in logs.scope_logs]
        has_records = any(scope.log_records for scope in scopes)
        answer = ANSWERS.pop(0) if has_records and ANSWERS else "200"
        if self.headers["Authorization"] != "Bearer open-sesame":
            answer = "401"
        response = ExportLogsServiceResponse()
        if answer == "partial":
            response.partial_success.rejected_log_records = 1
            response.partial_success.error_message = "too old"
        seen: dict[str, Any] = {
            "answer": answer,
            "at": time.monotonic(),
            "path": self.path,
            "contentType": self.headers["Content-Type"],
            "allKnown": request.ByteSize() == len(body),
            "request": MessageToDict(request),
        }
        print(json.dumps(seen), flush=True)
        self.send_response(200 if answer == "partial" else int(answer))
        if answer == "429":
            self.send_header("Retry-After", "2")
        self.send_header("Content-Type", "application/x-protobuf")
        self.send_header("Content-Length", str(response.ByteSize()))
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(response.SerializeToString())


if __name__ == "__main__":
    server = HTTPServer(("127.0.0.1", 0), Receiver)
    print(server.server_port, flush=True)
    server.serve_forever()
