"""Runs a streamed tool loop against ANTHROPIC_BASE_URL with the official SDK, and prints its last words."""

import anthropic

client = anthropic.Anthropic(max_retries=0, timeout=30)
turns = [{"role": "user", "content": "Will it rain?"}]
tools = [{"name": "weather", "input_schema": {"type": "object"}}]
for _ in range(3):
    with client.messages.stream(model="claude-sonnet-5-5", max_tokens=64, tools=tools, messages=turns) as stream:
        message = stream.get_final_message()
    if message.stop_reason != "tool_use":
        print(message.content[0].text)
        break
    result = {"type": "tool_result", "tool_use_id": message.content[0].id, "content": "rain"}
    turns += [{"role": "assistant", "content": message.content}, {"role": "user", "content": [result]}]
