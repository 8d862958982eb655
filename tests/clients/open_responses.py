"""Reads a JSON list of responses and events, and prints what Open Responses' types find wrong with each."""

import json
import sys

import pydantic
from openresponses_types import types

EVENTS = {
    next(iter(model.model_fields["type"].annotation)).value: model
    for name, model in vars(types).items()
    if name.endswith("StreamingEvent")
}


def problem(value: dict) -> str | None:
    model = EVENTS.get(value["type"]) if "type" in value else types.ResponseResource
    if model is None:
        return f"no such event: {value['type']}"
    try:
        model.model_validate_json(json.dumps(value), strict=True)
    except pydantic.ValidationError as error:
        return str(error)
    return None


print(json.dumps([problem(value) for value in json.load(sys.stdin)]))
