"""`serve IDENTITY` runs a WebSocket server until its input closes; `call HOST:PORT` is its client."""

import os
import ssl
import sys
import threading

from websockets.sync import client, server


def answer(socket):
    credential = socket.request.headers["Authorization"]
    print("saw", credential, flush=True)
    socket.send("whole " + credential)
    socket.send(list("fragmented " + credential))
    socket.send(socket.recv())


def serve(identity):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(identity)
    with server.serve(answer, "127.0.0.1", 0, ssl=context) as listener:
        print("port", listener.socket.getsockname()[1], flush=True)
        threading.Thread(target=listener.serve_forever, daemon=True).start()
        sys.stdin.read()


def call(target):
    headers = {"Authorization": "Bearer " + os.environ["API_KEY"]}
    with client.connect(f"wss://{target}/", additional_headers=headers) as socket:
        print(socket.recv())
        print(socket.recv())
        blob = os.urandom(300_000)
        socket.send(blob)
        assert socket.recv() == blob
        print(len(blob), "bytes")


{"serve": serve, "call": call}[sys.argv[1]](sys.argv[2])
