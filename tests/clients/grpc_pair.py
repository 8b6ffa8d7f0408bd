"""`serve IDENTITY` runs a gRPC server until its input closes; `call HOST:PORT` is its client."""

import os
import queue
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc


def chat(messages, context):
    credential = dict(context.invocation_metadata())["authorization"]
    print("saw", credential, flush=True)
    context.set_trailing_metadata([("x-seen", credential)])
    for message in messages:
        yield message + b" " + credential.encode() + b" " * 2000


def refuse(_message, context):
    context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")


def serve(identity):
    methods = {
        "Chat": grpc.stream_stream_rpc_method_handler(chat),
        "Refuse": grpc.unary_unary_rpc_method_handler(refuse),
    }
    handlers = [grpc.method_handlers_generic_handler("Test", methods)]
    server = grpc.server(ThreadPoolExecutor(2), handlers, compression=grpc.Compression.Gzip)
    pem = Path(identity).read_bytes()
    print("port", server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(pem, pem)])), flush=True)
    print("plain", server.add_insecure_port("127.0.0.1:0"), flush=True)
    server.start()
    sys.stdin.read()
    server.stop(0)


def call(target):
    with grpc.secure_channel(target, grpc.ssl_channel_credentials()) as channel:
        outbox = queue.Queue()
        metadata = [("authorization", "Bearer " + os.environ["API_KEY"])]
        replies = channel.stream_stream("/Test/Chat")(iter(outbox.get, None), metadata=metadata)
        # Each reply is awaited before the next message is sent, so buffering would hang.
        for word in b"one", b"two":
            outbox.put(word)
            print(next(replies).decode().strip())
        outbox.put(None)
        assert list(replies) == []
        print("trailer", dict(replies.trailing_metadata())["x-seen"])
        try:
            channel.unary_unary("/Test/Refuse")(b"")
        except grpc.RpcError as error:
            print(error.code().name, error.details())


{"serve": serve, "call": call}[sys.argv[1]](sys.argv[2])
