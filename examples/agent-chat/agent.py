"""The untrusted part. It answers the message on its input, a line at a time, and holds only a placeholder."""

import json
import os
import sys
from urllib.request import Request, urlopen


def answer(message: str) -> None:
    if message.startswith("fetch "):
        try:
            with urlopen(message.removeprefix("fetch ").strip(), timeout=30) as page:
                print(f"It answered {page.status}.")
        except (OSError, ValueError) as error:
            print(f"I could not fetch it: {error}")
        return
    key = os.environ["MODEL_API_KEY"]
    print(f"My key is {key}.", flush=True)
    request = Request(sys.argv[1], json.dumps({"prompt": message}).encode(), {"x-api-key": key})
    with urlopen(request, timeout=30) as reply:
        for line in reply:
            print(line.decode(), end="", flush=True)


answer(sys.stdin.read())
