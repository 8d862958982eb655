"""For each line of stdin, streams a reply with one client that has no key, and prints the text or the error."""

import sys

import anthropic

ASK = {"model": "claude-sonnet-5-5", "max_tokens": 64}

client = anthropic.Anthropic(timeout=30)
for prompt in sys.stdin:
    try:
        with client.messages.stream(**ASK, messages=[{"role": "user", "content": prompt}]) as stream:
            print(stream.get_final_text(), flush=True)
    except anthropic.AnthropicError as error:
        print("refused", getattr(error, "status_code", None), flush=True)
