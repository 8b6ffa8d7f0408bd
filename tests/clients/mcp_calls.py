"""`MODE ADDRESS TOKEN CALLS` lists the tools and makes each call with the official client, and prints the outcomes."""

import asyncio
import json
import sys

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client


async def main(mode, address, token, calls):
    if address.startswith("/"):
        url, http = "http://localhost/mcp", httpx2.AsyncClient(transport=httpx2.AsyncHTTPTransport(uds=address))
    else:
        url, http = f"http://{address}/mcp", httpx2.AsyncClient(headers={"Authorization": f"Bearer {token}"})
    async with Client(streamable_http_client(url, http_client=http), mode=mode) as client:
        tools = [tool.name for tool in (await client.list_tools()).tools]
        results = [await client.call_tool(name, arguments) for name, arguments in json.loads(calls)]
        outcomes = [{"failed": result.is_error, "output": json.loads(result.content[0].text)} for result in results]
        assert [own.structured_content for own in results] == [None if o["failed"] else o["output"] for o in outcomes]
        print(json.dumps({"version": client.protocol_version, "tools": tools, "outcomes": outcomes}))


asyncio.run(main(*sys.argv[1:]))
