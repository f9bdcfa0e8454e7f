#!/usr/bin/env python3
"""Reads transport wrappers, and the events in them, with the CloudEvents SDK: cloud_events.py FILE.

It prints the type of each event inside.
"""

import json
import re
import sys
from datetime import datetime

from cloudevents.http import CloudEvent, from_json


def read(text: str) -> CloudEvent:
    event = from_json(text)
    given = json.loads(text)
    assert event["id"] == given["id"] and event["specversion"] == "1.0", text
    assert all(re.fullmatch("[a-z0-9]{1,20}", name) for name in given), text
    datetime.fromisoformat(event["time"])
    return event


def main() -> None:
    with open(sys.argv[1], encoding="utf-8") as lines:
        for line in lines:
            wrapper = read(line)
            assert wrapper["type"] == "dev.cellos.events.signed_envelope.v1", line
            if "withheld" not in wrapper.data:
                print(read(json.dumps(wrapper.data.get("event", wrapper.data)))["type"])


if __name__ == "__main__":
    main()
