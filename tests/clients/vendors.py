"""Stands in for Anthropic's and OpenAI's servers: vendors.py FOLDER [ADDRESS].

It is an HTTP proxy that answers every CONNECT itself, under the root FOLDER/vendors.pem, so nothing leaves it. Each request
becomes a line of FOLDER/vendors.jsonl. A prompt with RUN<<command>> gets a call of the agent's shell tool, and then the answer
RESULT<<output>>. Any other prompt gets HEARD<<...>>, with each word of the conversation that begins with SAY-.
"""

import base64
import json
import re
import ssl
import subprocess
import sys
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

KEY = "sk-ant-real-0123456789abcdefghijklmnopqrstuvwxyz"
ACCOUNT = "account-of-the-test"
HOSTS = "api.anthropic.com platform.claude.com api.openai.com auth.openai.com chatgpt.com api.test open.test other.test"
CLAUDE_SCOPES = ["user:profile", "user:inference", "user:sessions:claude_code", "user:mcp_servers", "user:file_upload"]
HOUR = 3600

folder = Path(sys.argv[1])
lock = threading.Lock()
token_replies_pass = threading.Event()
token_replies_pass.set()


def jwt(claims):
    parts = [json.dumps(part).encode() for part in ({"alg": "RS256"}, claims)] + [b"real-signature"]
    return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)


class Login:
    """One subscription. Only its newest tokens work, so each refresh token is good for one use."""

    def __init__(self, vendor):
        self.vendor = vendor
        self.generation = -1
        self.renew()

    def renew(self):
        self.generation += 1
        self.refresh_token = f"sk-ant-ort01-real-refresh-{self.generation}-{uuid.uuid4().hex}"
        if self.vendor == "codex":
            self.refresh_token = self.refresh_token.replace("sk-ant-ort01-", "rt.")
        self.issue_access_token(time.time() + HOUR)

    def issue_access_token(self, expiry):
        self.expiry = int(expiry)
        mark = f"real-access-{self.generation}-{uuid.uuid4().hex}"
        about = {"chatgpt_account_id": ACCOUNT, "chatgpt_plan_type": "plus", "chatgpt_user_id": "user-of-the-test"}
        claims = {"exp": self.expiry, "jti": mark, "https://api.openai.com/auth": about}
        self.access_token = f"sk-ant-oat01-{mark}" if self.vendor == "claude" else jwt(claims)
        self.id_token = jwt({**claims, "jti": f"real-id-{uuid.uuid4().hex}", "email": "user@example.com"})

    def accepts(self, token):
        return token == self.access_token and time.time() < self.expiry

    def revoke(self):
        self.access_token = self.refresh_token = "revoked-" + uuid.uuid4().hex

    def token_reply(self):
        reply = {"access_token": self.access_token, "refresh_token": self.refresh_token}
        if self.vendor == "claude":
            return {**reply, "expires_in": HOUR, "scope": " ".join(CLAUDE_SCOPES)}
        return {**reply, "id_token": self.id_token}

    def file(self):
        if self.vendor == "claude":
            tokens = {"accessToken": self.access_token, "refreshToken": self.refresh_token}
            about = {"expiresAt": self.expiry * 1000, "scopes": CLAUDE_SCOPES, "subscriptionType": "pro"}
            return {"claudeAiOauth": {**tokens, **about}}
        return {
            "auth_mode": "chatgpt",
            "OPENAI_API_KEY": None,
            "tokens": {**self.token_reply(), "account_id": ACCOUNT},
            "last_refresh": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        }


logins = {vendor: Login(vendor) for vendor in ("claude", "codex")}


def texts_in(value):
    if isinstance(value, str):
        return [value]
    members = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    return [text for member in members for text in texts_in(member)]


def next_move(items, result_of, has_shell):
    """Gives a command to run, or else the text of the answer. `result_of` gives a tool's output, if an item is one."""
    for item in reversed(items):
        if (result := result_of(item)) is not None:
            return None, f"RESULT<<{result}>>"
        text = "\n".join(texts_in(item))
        if item.get("role") == "user" and (asked := re.findall(r"RUN<<(.*?)>>(?!>)", text, re.S)) and has_shell:
            return asked[-1], None
        if item.get("role") == "assistant":
            break
    words = re.findall(r"SAY-[a-z]+", "\n".join(texts_in(items)))
    return None, f"HEARD<<{' '.join(dict.fromkeys(words))}>>"


def anthropic_turn(request):
    def result_of(message):
        blocks = message["content"] if isinstance(message["content"], list) else []
        for content in (block.get("content", "") for block in blocks if block["type"] == "tool_result"):
            return content if isinstance(content, str) else "".join(part.get("text", "") for part in content)
        return None

    has_shell = any(tool.get("name") == "Bash" for tool in request.get("tools", []))
    command, text = next_move(request["messages"], result_of, has_shell)
    if command:
        block = {"type": "tool_use", "id": f"toolu_{uuid.uuid4().hex}", "name": "Bash", "input": {}}
        delta = {"type": "input_json_delta", "partial_json": json.dumps({"command": command})}
    else:
        block = {"type": "text", "text": ""}
        delta = {"type": "text_delta", "text": text}
    usage = {"input_tokens": 1, "output_tokens": 1}
    message = {"id": f"msg_{uuid.uuid4().hex}", "type": "message", "role": "assistant", "model": request["model"]}
    return [
        {"type": "message_start", "message": {**message, "content": [], "usage": usage}},
        {"type": "content_block_start", "index": 0, "content_block": block},
        {"type": "content_block_delta", "index": 0, "delta": delta},
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "tool_use" if command else "end_turn"}, "usage": usage},
        {"type": "message_stop"},
    ]


def openai_turn(request):
    def result_of(item):
        if not item.get("type", "").endswith("_call_output"):
            return None
        output = item["output"]
        return output if isinstance(output, str) else "".join(part.get("text", "") for part in output)

    command, text = next_move(request["input"], result_of, has_shell=True)
    if command:
        arguments = json.dumps({"cmd": command, "login": False, "yield_time_ms": 30_000})
        item = {"type": "function_call", "call_id": uuid.uuid4().hex, "name": "exec_command", "arguments": arguments}
    else:
        item = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": text}]}
    response = {"id": f"resp_{uuid.uuid4().hex}"}
    usage = {"input_tokens": 1, "output_tokens": 1, "total_tokens": 2}
    return [
        {"type": "response.created", "response": response},
        {"type": "response.output_item.done", "item": item},
        {"type": "response.completed", "response": {**response, "usage": usage}},
    ]


def make_certificate():
    def request(name, *more):
        files = ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem", "-subj", f"/CN={name}"]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        subprocess.run(["openssl", "req", "-x509", *key, *files, *more], check=True, capture_output=True)

    request("vendors", "-addext", "keyUsage=keyCertSign")
    names = ",".join(f"DNS:{host}" for host in HOSTS.split())
    issuer = ["-CA", folder / "vendors.pem", "-CAkey", folder / "vendors.key"]
    request("vendors-leaf", *issuer, "-addext", f"subjectAltName={names}", "-addext", "basicConstraints=CA:FALSE")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "vendors-leaf.pem", folder / "vendors-leaf.key")
    return context


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    host = None
    body = b""

    def log_message(self, *_):
        pass

    def do_CONNECT(self):
        self.send_response(200)
        self.end_headers()
        self.host = self.path.split(":")[0]
        try:
            self.request = tls.wrap_socket(self.connection, server_side=True)
        except OSError:
            # The client wanted a host that is not in the certificate.
            self.close_connection = True
            return
        self.setup()
        self.close_connection = False

    def do_GET(self):
        self.body = self.read_body()
        path = self.path.split("?")[0]
        if self.host is None:
            self.control(path)
        elif path.endswith("/oauth/token"):
            self.refresh()
        elif path.endswith("/revoke"):
            self.login().revoke()
            self.reply(200, {})
        elif self.host.endswith(".test") or path.endswith("/hello"):
            self.reply(200, {"hello": self.host})
        elif not self.is_authorised():
            self.reply(401, {"type": "error", "error": {"type": "authentication_error", "message": "no such key"}})
        else:
            self.serve_api(path)

    do_POST = do_HEAD = do_GET

    def serve_api(self, path):
        if self.headers.get("upgrade"):
            self.reply(426, {})
        elif path == "/v1/messages":
            self.stream(anthropic_turn(json.loads(self.body)))
        elif path.endswith("/responses"):
            self.stream(openai_turn(json.loads(self.body)))
        elif path.endswith("/create_api_key"):
            self.reply(200, {"raw_key": KEY})
        elif path.endswith("/codex/models"):
            self.reply(200, {"models": []})
        elif path.endswith("/accounts/check"):
            account = {"id": ACCOUNT, "workspace_backend_origin": "https://chatgpt.com"}
            self.reply(200, {"accounts": [{**account, "account_routing_override": "NO_CONSTRAINT"}]})
        else:
            self.reply(404, {})

    def control(self, path):
        if path == "/hold":
            token_replies_pass.clear()
        elif path == "/release":
            token_replies_pass.set()
        else:
            login = logins[path.removeprefix("/login/")]
            if self.path.endswith("?expired"):
                login.issue_access_token(time.time() - HOUR)
            return self.reply(200, login.file())
        return self.reply(200, {})

    def refresh(self):
        login = self.login()
        with lock:
            is_newest = json.loads(self.body).get("refresh_token") == login.refresh_token
            if is_newest:
                login.renew()
            reply = login.token_reply() if is_newest else {"error": "invalid_grant"}
        self.reply(200 if is_newest else 400, reply, when=token_replies_pass)

    def login(self):
        return logins["claude" if "claude" in self.host or "anthropic" in self.host else "codex"]

    def is_authorised(self):
        token = self.headers.get("x-api-key") or self.headers.get("authorization", "").removeprefix("Bearer ")
        return token == KEY or self.login().accepts(token)

    def read_body(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        while self.headers.get("transfer-encoding") == "chunked":
            size = int(self.rfile.readline(), 16)
            body += self.rfile.read(size + 2)[:-2]
            if size == 0:
                break
        if self.headers.get("content-encoding") == "zstd":
            return subprocess.run(["zstd", "-dc"], input=body, check=True, capture_output=True).stdout
        return body

    def stream(self, events):
        text = "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)
        self.send(200, "text/event-stream", text.encode())

    def reply(self, status, value, when=None):
        self.send(status, "application/json", json.dumps(value).encode(), when)

    def send(self, status, content_type, content, when=None):
        if self.host is not None:
            headers = {name.lower(): value for name, value in self.headers.items()}
            line = {"host": self.host, "method": self.command, "path": self.path, "headers": headers, "status": status}
            with lock, open(folder / "vendors.jsonl", "a") as log:
                print(json.dumps({**line, "body": self.body.decode(errors="replace")}), file=log)
        if when:
            when.wait()
        self.send_response(status)
        self.send_header("content-type", content_type)
        self.send_header("content-length", str(len(content)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)


tls = make_certificate()
ThreadingHTTPServer.request_queue_size = 128
server = ThreadingHTTPServer((sys.argv[2] if len(sys.argv) > 2 else "127.0.0.1", 0), Handler)
print("listening on", server.server_port, flush=True)
server.serve_forever()
