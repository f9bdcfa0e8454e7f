#!/usr/bin/env python3
"""A second verifier, written from docs/evidence.md alone: verify.py KEYS.json FILE.

It takes one closed stream or one extract, signed with Ed25519, and says only yes or no. Further
arguments are the classes that may be withheld.
"""

import base64
import hashlib
import json
import sys
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

Json = dict[str, Any]
ATTRIBUTES = ["specversion", "id", "source", "type", "datacontenttype", "data", "time", "traceparent"]


def require(condition: bool, why: str) -> None:
    if not condition:
        raise ValueError(why)


def sha256(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


def unbase64(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")


def compact(value: Any, sort: bool = False) -> bytes:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, sort_keys=sort).encode()


def check_signature(envelope: Json, keys: dict[str, str]) -> None:
    require(envelope.get("algorithm") == "ed25519", "not signed with Ed25519")
    key = Ed25519PublicKey.from_public_bytes(unbase64(keys[envelope["signerKid"]]))
    event = {name: envelope["event"][name] for name in ATTRIBUTES}
    try:
        key.verify(unbase64(envelope["signature"]), compact(event))
    except InvalidSignature:
        key.verify(unbase64(envelope["signature"]), compact(event, sort=True))


def root(nodes: dict[tuple[int, int], bytes], first: int, count: int) -> bytes:
    """RFC 9162, over nodes that are keyed by their first seq and their size."""
    if (first, count) in nodes:
        return nodes.pop((first, count))
    require(count != 1, f"seq {first} is missing")
    if count == 0:
        return sha256()
    left = 1 << ((count - 1).bit_length() - 1)
    return sha256(b"\1", root(nodes, first, left), root(nodes, first + left, count - left))


def verify(lines: list[bytes], keys: dict[str, str], may_lack: list[str]) -> None:
    vm = json.loads(lines[0]).get("extract", {}).get("vm")
    nodes: dict[tuple[int, int], bytes] = {}
    runs: dict[str, tuple[int, bool]] = {}
    streams: set[str] = set()
    next_seq, previous, closed, starts, kept_from = 0, None, False, [], 1
    for line in lines[1:] if vm else lines:
        record = json.loads(line)
        event = record.get("event", record)
        data = record.get("omitted") or record.get("withheld") or event["data"]
        seq, count = data["seq"], data["count"] if "omitted" in record else 1
        skips = bool(vm and not nodes and seq > next_seq)
        require(seq == next_seq or not starts or skips, f"seq {seq} is out of order")
        streams.add(data["stream"])
        starts = starts or [seq]
        next_seq, closed = seq + count, False
        if "omitted" in record:
            require(vm is not None, "an omission outside an extract")
            nodes[seq, count] = bytes.fromhex(data["hash"])
        elif "withheld" in record:
            require(not vm and data["class"] in may_lack, f"class {data['class']} is withheld")
            nodes[seq, 1] = sha256(b"\0", data["class"].encode(), bytes.fromhex(data["hash"]))
        elif event["type"] == "dev.crosswitness.v1.checkpoint":
            check_signature(record, keys)
            require(compact(record) == line and data["format"] == 1, "not a checkpoint of format 1")
            require(data["first"] + data["count"] == seq, "the range is wrong")
            require(root(nodes, data["first"], data["count"]).hex() == data["root"] and not nodes, "the root is wrong")
            if previous and previous[0] + 1 == data["first"]:
                require(previous[1] == data["previous"], "the chain is broken")
            previous, closed = (seq, sha256(line).hex()), bool(vm) or data["cause"] == "final"
        else:
            nodes[seq, 1] = sha256(b"\0", data["class"].encode(), sha256(line))
            if event["type"] == "dev.crosswitness.v1.agent":
                kept_from = max(kept_from, data.get("firstKept", 1))
            if vm:
                host = data.get("host", data)
                last, over = runs.get(host["runId"], (0, False))
                require(host["cellId"] == vm, "an event of another VM")
                require(data["runSeq"] == last + 1 or (over and data["runSeq"] == 1), "an event of the run is missing")
                runs[host["runId"]] = (data["runSeq"], event["type"] == "dev.crosswitness.v1.summary")
    require(len(streams) == 1 and closed, "the end is missing")
    require(all(over for _, over in runs.values()) if vm else starts[0] <= kept_from, "it is open-ended")


def main() -> int:
    with open(sys.argv[1], encoding="utf-8") as keys, open(sys.argv[2], "rb") as evidence:
        try:
            verify([line.strip() for line in evidence if line.strip()], json.load(keys), sys.argv[3:])
        except (ValueError, LookupError, InvalidSignature) as error:
            print(f"NOT VERIFIED: {error!r}")
            return 1
    print("verified")
    return 0


if __name__ == "__main__":
    sys.exit(main())
