"""Starts a stand-in for a model API, a router and proxyd, and prints a chat link. Its arguments go to `crackbox run`."""

import hmac
import json
import os
import secrets
import signal
import ssl
import subprocess
import sys
import tempfile
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

MODEL_HOST, FOLDER = "api.model.test", "support"
REAL_KEY, CHANNEL_SECRET = f"sk-real-{secrets.token_hex(16)}", secrets.token_hex()
AGENTS_AT_ONCE = threading.Semaphore(4)


class Guarded(BaseHTTPRequestHandler):
    def read(self, header: str, secret: str) -> Any:
        """The JSON body if the header holds the secret. Sends the reply's head."""
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        is_known = hmac.compare_digest(self.headers.get(header, ""), secret)
        self.send_response(200 if is_known else 401)
        self.end_headers()
        return body if is_known else None

    def log_message(self, format: str, *args: Any) -> None:
        pass


class Model(Guarded):
    def do_POST(self) -> None:
        if request := self.read("x-api-key", REAL_KEY):
            self.wfile.write(b"The model got the real key.\n")
            self.wfile.write(f"You said: {request['prompt']}\n".encode())


class Router(Guarded):
    proxyd: str
    agent_command: list[str]

    def do_POST(self) -> None:
        if message := self.read("Authorization", f"Bearer {CHANNEL_SECRET}"):
            threading.Thread(target=self.take_turn, args=[message], daemon=True).start()

    def take_turn(self, message: dict[str, str]) -> None:
        # The agent gets none of this program's keys.
        kept = {name: os.environ[name] for name in ("PATH", "HOME", "ARIZUKO_DATA_DIR") if name in os.environ}
        pipe, turn = subprocess.PIPE, {"chat_jid": message["chat_jid"], "turn_id": message["id"]}
        with (
            AGENTS_AT_ONCE,
            subprocess.Popen(self.agent_command, stdin=pipe, stdout=pipe, text=True, env=kept) as agent,
        ):
            assert agent.stdin and agent.stdout
            agent.stdin.write(message["content"])
            agent.stdin.close()
            for line in agent.stdout:
                self.call_back("/send", turn | {"content": line.rstrip()})
        failure = {"status": "error", "error": "The agent failed."}
        self.call_back("/v1/round_done", turn | (failure if agent.returncode else {"status": "success"}))

    def call_back(self, path: str, body: dict[str, str]) -> None:
        connection = HTTPConnection(self.proxyd, timeout=30)
        connection.request("POST", path, json.dumps(body), {"Authorization": f"Bearer {CHANNEL_SECRET}"})
        connection.getresponse().read()


def run(command: str, typed: str = "") -> str:
    return subprocess.run(command.split(), input=typed, stdout=subprocess.PIPE, text=True, check=True).stdout


def start_servers() -> tuple[int, int]:
    names = f"-subj /CN={MODEL_HOST} -addext subjectAltName=DNS:{MODEL_HOST} -addext basicConstraints=CA:FALSE"
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout model.key"
    subprocess.run(f"openssl req -x509 {key} -out model.pem {names}".split(), capture_output=True, check=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain("model.pem", "model.key")
    os.remove("model.key")
    model, router = ThreadingHTTPServer(("127.0.0.1", 0), Model), ThreadingHTTPServer(("127.0.0.1", 0), Router)
    model.socket = tls.wrap_socket(model.socket, server_side=True)
    for server in model, router:
        threading.Thread(target=server.serve_forever, daemon=True).start()
    return model.server_port, router.server_port


def serve(agent: str) -> None:
    (model_port, router_port), password = start_servers(), secrets.token_urlsafe(12)
    model = f"{MODEL_HOST}:{model_port}"
    run(f"arizuko network demo allow {FOLDER} {model}")
    run(f"arizuko secret demo set {FOLDER} MODEL_API_KEY --domain {model}", REAL_KEY)
    run("arizuko user demo add operator --operator", password)
    policy = f"--instance demo --folder {FOLDER} --add-host {MODEL_HOST}:127.0.0.1 --upstream-ca model.pem"
    Router.agent_command = ["crackbox", "run", *policy.split(), *sys.argv[1:], "--", "python3", "-c", agent]
    Router.agent_command.append(f"https://{model}/v1/complete")

    os.environ.update(ROUTER_URL=f"http://127.0.0.1:{router_port}", CHANNEL_SECRET=CHANNEL_SECRET)
    os.environ.update(PROXYD_LISTEN="127.0.0.1:0", PROXYD_ACCESS_LOG="off", PROXYD_HMAC_SECRET=os.urandom(32).hex())
    with subprocess.Popen(["proxyd", "--instance", "demo"], stderr=subprocess.PIPE, text=True) as proxyd:
        try:
            for line in proxyd.stderr or []:
                if "main listening on " not in line:
                    print(line, end="", file=sys.stderr)
                    continue
                Router.proxyd = line.split()[-1]
                token = run(f"arizuko token demo issue chat {FOLDER}").split("token:")[1].split()[0]
                print(f"chat:      http://{Router.proxyd}/chat/{token}/")
                print(f"dashboard: http://{Router.proxyd}/dash/ as operator, password {password}", flush=True)
        finally:
            proxyd.terminate()


def main() -> None:
    agent = Path(__file__).with_name("agent.py").read_text()
    for stop in signal.SIGINT, signal.SIGTERM:
        signal.signal(stop, lambda *_: sys.exit())
    with tempfile.TemporaryDirectory() as data, tempfile.TemporaryDirectory() as work:
        os.environ["ARIZUKO_DATA_DIR"] = data
        os.chdir(work)
        serve(agent)


main()
