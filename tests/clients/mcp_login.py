"""`URL USERNAME TOOL` has the official MCP client find Glewlwyd from URL's 401, register there, and log in.

It prints the tools' names and what TOOL gave.
"""

import asyncio
import json
import sys

import httpx2
import requests
from glewlwyd import consent
from mcp import Client
from mcp.client.oauth import BrowserAuth
from mcp.client.streamable_http import streamable_http_client


def browse(url, username):
    authorization = requests.get(url, allow_redirects=False).headers["Location"]
    requests.get(consent(authorization, username))


async def main(url, username, tool):
    browsers = []

    async def open_url(url):
        browsers.append(asyncio.create_task(asyncio.to_thread(browse, url, username)))

    http = httpx2.AsyncClient(auth=BrowserAuth("test", open_url=open_url))
    async with Client(streamable_http_client(url, http_client=http)) as client:
        tools = [tool.name for tool in (await client.list_tools()).tools]
        result = await client.call_tool(tool, {})
        print(json.dumps({"tools": tools, "failed": result.is_error, "logins": len(browsers)}))


asyncio.run(asyncio.wait_for(main(*sys.argv[1:]), 50))
