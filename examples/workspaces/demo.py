"""Adds and removes workspaces through proxyd's API, and fails unless each step does what it says."""

import json
import os
import secrets
import subprocess
import tempfile
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import ServerConnection, serve
from websockets.typing import Origin

SESSIONS = {user: f"session={secrets.token_hex()}" for user in ("alice", "bob")}


class StandIn(BaseHTTPRequestHandler):
    """The control plane's session check, and every preview app."""

    def do_GET(self) -> None:
        user = next((user for user, cookie in SESSIONS.items() if cookie == self.headers["Cookie"]), None)
        self.send_response(401 if self.path == "/api/auth/verify" and not user else 200)
        if user:
            self.send_header("X-Authenticated-User", user)
            self.send_header("X-User-Groups", json.dumps([f"workspace/{user}"]))
        self.end_headers()
        self.wfile.write(f"{self.path} under {self.headers['X-Forwarded-Prefix']}".encode())

    def log_message(self, format: str, *args: Any) -> None:
        pass


def terminal(socket: ServerConnection) -> None:
    try:
        for line in socket:
            socket.send(line)
    except ConnectionClosed:
        pass


def call(address: str, method: str, path: str, headers: dict[str, str], body: object = None) -> tuple[int, str]:
    connection = HTTPConnection(address, timeout=60)
    connection.request(method, path, json.dumps(body) if body else None, headers)
    reply = connection.getresponse()
    return reply.status, reply.headers["Location"] or reply.read().decode()


def step(what: str, holds: bool) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {what}")
    print("ok:", what)


def demonstrate(origins: dict[str, str], token: str, app_port: int, ide_port: int) -> None:
    def api(method: str, path: str, body: object = None) -> int:
        return call(origins["main"], method, path, {"Authorization": f"Bearer {token}"}, body)[0]

    def route(user: str, listener: str, name: str, path: str, port: int) -> dict[str, object]:
        return {
            "id": name,
            "group": f"workspace-{user}",
            "listener": listener,
            "path": path,
            "backend": f"http://127.0.0.1:{port}",
            "strip_prefix": True,
            "auth": "forward",
            "require_groups": [f"workspace/{user}"],
            "forward_auth": {
                "url": f"http://127.0.0.1:{app_port}/api/auth/verify",
                "login_url": f"http://{origins['main']}/api/auth/github",
                "cookies": ["session"],
            },
        }

    def workspace(user: str, ports: list[int]) -> dict[str, object]:
        home = f"/workspace/{user}/"
        previews = [route(user, "preview", f"{user}-{port}", f"{home}port/{port}/", app_port) for port in ports]
        return {"create": [route(user, "ide", user, home, ide_port), *previews]}

    def preview(user: str, port: int, cookie: str, listener: str = "preview") -> tuple[int, str]:
        headers = {"Cookie": cookie, "Accept": "text/html"}
        return call(origins[listener], "GET", f"/workspace/{user}/port/{port}/index.html", headers)

    step("alice's workspace is added", api("POST", "/v1/routes/batch", workspace("alice", [])) == 200)
    url, cookie = f"ws://{origins['ide']}/workspace/alice/terminal", {"Cookie": SESSIONS["alice"]}
    with connect(url, origin=Origin(f"http://{origins['ide']}"), additional_headers=cookie, proxy=None) as socket:
        step("bob's is added, with two ports", api("POST", "/v1/routes/batch", workspace("bob", [3000, 4000])) == 200)
        expected = (200, "/index.html under /workspace/bob/port/3000")
        step("he sees his preview", preview("bob", 3000, SESSIONS["bob"]) == expected)
        step("alice does not", preview("bob", 3000, SESSIONS["alice"])[0] == 403)
        step("a stranger is sent to log in", "/api/auth/github?return_to=http" in preview("bob", 3000, "")[1])
        step("it is not on the control origin", preview("bob", 3000, SESSIONS["bob"], "main")[0] == 404)
        api("DELETE", "/v1/routes/bob-3000")
        step("one port is removed", [preview("bob", port, SESSIONS["bob"])[0] for port in (3000, 4000)] == [404, 200])
        api("DELETE", "/v1/routes?group=workspace-bob")
        step("his workspace is removed", preview("bob", 4000, SESSIONS["bob"])[0] == 404)
        socket.send("echo")
        step("alice's terminal stayed up throughout", socket.recv(60) == "echo")
        try:
            connect(url, origin=Origin(f"http://{origins['preview']}"), additional_headers=cookie, proxy=None)
            refused = False
        except InvalidStatus as refusal:
            refused = refusal.response.status_code == 403
        step("a preview's script cannot open it", refused)
        api("DELETE", "/v1/routes?group=workspace-alice")
        try:
            socket.recv(60)
        except ConnectionClosed:
            print("ok: it closes when her workspace is removed")


def main() -> None:
    app, ide = ThreadingHTTPServer(("127.0.0.1", 0), StandIn), serve(terminal, "127.0.0.1", 0)
    for server in app, ide:
        threading.Thread(target=server.serve_forever, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(ARIZUKO_DATA_DIR=folder, PROXYD_HMAC_SECRET=secrets.token_hex(), PROXYD_ACCESS_LOG="off")
        token = subprocess.check_output(["arizuko", "jwt", "demo", "mint", "--operator"], text=True).strip()
        command = ["proxyd", "--instance", "demo", "--config", str(Path(__file__).with_name("proxyd.toml"))]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as proxyd:
            try:
                origins: dict[str, str] = {}
                for line in proxyd.stderr or []:
                    print(line, end="")
                    name, _, address = line.removeprefix("proxyd: ").strip().partition(" listening on ")
                    origins[name] = address
                    if name == "main":
                        break
                step("proxyd is up", "main" in origins)
                demonstrate(origins, token, app.server_port, ide.socket.getsockname()[1])
            finally:
                proxyd.terminate()


main()
