"""A streamed tool loop on Chat Completions, which sends each message back as the SDK has put it together."""

import json

import openai

client = openai.OpenAI(max_retries=0)
parameters = {"type": "object", "properties": {"city": {"type": "string"}}}
tools = [{"type": "function", "function": {"name": "weather", "parameters": parameters, "strict": True}}]
messages = [{"role": "user", "content": "Is it raining in Zürich or Oslo?"}]
for _ in range(2):
    with client.chat.completions.stream(
        model="claude-sonnet-5-5", messages=messages, tools=tools, reasoning_effort="low"
    ) as stream:
        message = stream.get_final_completion().choices[0].message
    messages.append(message)
    for call in message.tool_calls or []:
        content = f"rain in {json.loads(call.function.arguments)['city']}"
        messages.append({"role": "tool", "tool_call_id": call.id, "content": content})
print(message.content)
