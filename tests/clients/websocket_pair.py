"""`serve IDENTITY` runs a WebSocket server until its input closes; `call HOST:PORT` is its client."""

import asyncio
import os
import ssl
import sys

# The threaded API uses one TLS socket from two threads, and now and then loses its own request.
from websockets.asyncio import client, server


async def answer(socket):
    credential = socket.request.headers["Authorization"]
    print("saw", credential, flush=True)
    await socket.send("whole " + credential)
    await socket.send(list("fragmented " + credential))
    await socket.send(await socket.recv())


async def serve(identity):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(identity)
    async with server.serve(answer, "127.0.0.1", 0, ssl=context) as listener:
        print("port", listener.sockets[0].getsockname()[1], flush=True)
        await asyncio.to_thread(sys.stdin.read)


async def call(target):
    headers = {"Authorization": "Bearer " + os.environ["API_KEY"]}
    async with client.connect(f"wss://{target}/", additional_headers=headers) as socket:
        print(await socket.recv())
        print(await socket.recv())
        blob = os.urandom(300_000)
        await socket.send(blob)
        assert await socket.recv() == blob
        print(len(blob), "bytes")


asyncio.run({"serve": serve, "call": call}[sys.argv[1]](sys.argv[2]))
