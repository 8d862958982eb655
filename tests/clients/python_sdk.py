"""Drives the gateway at ANTHROPIC_BASE_URL with the official SDK, and prints what it saw as JSON."""

import json

import anthropic

ASK = {"model": "claude-sonnet-5-5", "max_tokens": 64, "messages": [{"role": "user", "content": "Hello"}]}
TOOLS = [{"name": "weather", "input_schema": {"type": "object", "properties": {"city": {"type": "string"}}}}]


def refusal(client, **changes):
    try:
        client.messages.create(**{**ASK, **changes})
    except anthropic.APIStatusError as error:
        return [type(error).__name__, error.status_code]
    return None


client = anthropic.Anthropic(max_retries=0, timeout=30)
with client.messages.stream(**ASK) as stream:
    streamed = "".join(stream.text_stream)
with client.messages.stream(**ASK, tools=TOOLS) as stream:
    tool_use = stream.get_final_message().content[0]
turns = [
    *ASK["messages"],
    {"role": "assistant", "content": [tool_use]},
    {"role": "user", "content": [{"type": "tool_result", "tool_use_id": tool_use.id, "content": "rain"}]},
]
seen = {
    "whole": client.messages.create(**ASK).content[0].text,
    "streamed": streamed,
    "tool_input": tool_use.input,
    "after_tool": client.messages.create(**{**ASK, "messages": turns}, tools=TOOLS).content[0].text,
    "wrong_key": refusal(client.with_options(api_key="wrong")),
    "no_model": refusal(client, model=""),
    "unknown_model": refusal(client, model="claude-unknown"),
    "exhausted": refusal(client, model="claude-opus-5-5"),
}
print(json.dumps(seen))
