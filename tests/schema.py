#!/usr/bin/env python3
"""Holds evidence to the JSON Schema: schema.py SCHEMA.json FILE.

The published schema leaves room for later members. Here there is none, so that no member goes
undocumented. Of the lines that have one shape, only one is checked.
"""

import json
import sys
from typing import Any

from jsonschema import Draft202012Validator
from jsonschema.exceptions import best_match

ENUMERATED = {"type", "state", "verdict", "reason", "cause", "stage", "action", "shape", "witness"}


def close(node: Any) -> None:
    if isinstance(node, dict):
        if node.get("type") == "object" and "properties" in node:
            node["additionalProperties"] = False
        if "then" in node:
            node["then"]["properties"]["data"]["unevaluatedProperties"] = False
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            close(child)


def shape(value: Any, name: str = "") -> Any:
    if isinstance(value, dict):
        return tuple((key, shape(member, key)) for key, member in value.items())
    if isinstance(value, list):
        return frozenset(shape(item) for item in value)
    return value if name in ENUMERATED else type(value)


def main() -> int:
    with open(sys.argv[1], encoding="utf-8") as file:
        schema = json.load(file)
    Draft202012Validator.check_schema(schema)
    close(schema)
    validator = Draft202012Validator(schema)
    with open(sys.argv[2], "rb") as lines:
        records = {shape(record): record for record in map(json.loads, lines)}.values()
    invalid = [record for record in records if not validator.is_valid(record)]
    for record in invalid:
        as_event = validator.evolve(schema={"$ref": "#/$defs/event"})
        error = best_match(as_event.iter_errors(record.get("event", record)))
        print(error and (error.json_path, error.message), json.dumps(record), sep="\n")
    return 1 if invalid or not records else 0


if __name__ == "__main__":
    sys.exit(main())
