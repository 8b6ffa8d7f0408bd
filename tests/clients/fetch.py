"""`LIBRARY URL` prints what that library gets from the packages at URL."""

import asyncio
import importlib
import os
import sys

NAME, URL = sys.argv[1:]
library, key = importlib.import_module(NAME), os.environ.get("API_KEY", "none")
request = {"model": "m", "max_tokens": 9, "messages": [{"role": "user", "content": "hello"}]}


async def with_aiohttp():
    async with library.ClientSession() as session, session.get(f"{URL}/plain.txt") as reply:
        print(await reply.text())


if NAME == "aiohttp":
    asyncio.run(with_aiohttp())
elif NAME == "anthropic":
    with library.Anthropic(base_url=URL, api_key=key).messages.stream(**request) as stream:
        print("".join(stream.text_stream))
elif NAME == "openai":
    chunks = library.OpenAI(base_url=f"{URL}/v1", api_key=key).chat.completions.create(**request, stream=True)
    print("".join(chunk.choices[0].delta.content for chunk in chunks))
else:
    print(library.get(f"{URL}/plain.txt").text)
