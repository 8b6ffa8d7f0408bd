"""Stands before pebble, and adds what Debian's version lacks: renewal information, profiles and rate limits.

Its arguments are pebble's port and a PEM file with a certificate and its key. `plan.json` says how to answer:
`window` is two RFC 3339 times, and `refuse` is a status, an ACME error and a Retry-After, for orders that have the key `if`.
"""

import base64
import http.client
import http.server
import json
import pathlib
import ssl
import sys


class Front(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def serve(self):
        plan = json.loads(pathlib.Path("plan.json").read_text())
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path.startswith("/advice/"):
            print("asked about", self.path.removeprefix("/advice/"), flush=True)
            start, end = plan["window"]
            return self.answer(200, [("Retry-After", "21600")], {"suggestedWindow": {"start": start, "end": end}})
        order = {}
        if self.path == "/order-plz":
            order = json.loads(base64.urlsafe_b64decode(json.loads(body)["payload"] + "=="))
            if plan.get("if") in order:
                print("refused", json.dumps(order), flush=True)
                status, kind, pause = plan["refuse"]
                problem = {"type": f"urn:ietf:params:acme:error:{kind}", "status": status}
                return self.answer(status, [("Retry-After", pause)] if pause else [], problem)
        pebble = http.client.HTTPSConnection("127.0.0.1", int(sys.argv[1]), context=trusting)
        pebble.request(self.command, self.path, body, dict(self.headers))
        reply = pebble.getresponse()
        content = reply.read()
        if self.path == "/dir":
            content = json.loads(content)
            content["renewalInfo"] = f"https://{self.headers['Host']}/advice"
            content["meta"]["profiles"] = {"classic": "", "shortlived": ""}
        elif order and reply.status == 201:
            print("ordered", json.dumps(order), flush=True)
            content = json.loads(content) | {key: order[key] for key in ("replaces", "profile") if key in order}
        framing = ("content-length", "transfer-encoding")
        self.answer(reply.status, [pair for pair in reply.getheaders() if pair[0].lower() not in framing], content)

    def answer(self, status, headers, content):
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response_only(status)
        for name, value in [*headers, ("Content-Length", len(content))]:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_POST = serve


trusting = ssl.create_default_context(cafile="../origin.pem")
trusting.verify_flags &= ~ssl.VERIFY_X509_STRICT
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(sys.argv[2])
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Front)
server.socket = tls.wrap_socket(server.socket, server_side=True)
print("listening on", server.server_port, flush=True)
server.serve_forever()
