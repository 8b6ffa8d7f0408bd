"""Listens at each `ADDRESS:PORT` until its input closes. It echoes, and says `bye` once a client has closed its half."""

import os
import socket
import sys
import threading


def echo(client):
    with client:
        while piece := client.recv(65536):
            client.sendall(piece)
        client.sendall(b"bye")


def serve(listener):
    while True:
        threading.Thread(target=echo, args=[listener.accept()[0]], daemon=True).start()


for place in sys.argv[1:]:
    address, port = place.rsplit(":", 1)
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    listener = socket.create_server((address, int(port)), family=family, backlog=512)
    threading.Thread(target=serve, args=[listener], daemon=True).start()
print("listening", flush=True)
sys.stdin.read()
# A thread that is reporting a reset connection would make Python abort on its usual way out.
os._exit(0)
