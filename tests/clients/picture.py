"""`BINARIES FILE` makes the manual's picture of the dashboard, from a made-up day of a small team."""

import contextlib
import math
import os
import random
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from chromium import launch, sign_in
from playwright.sync_api import expect, sync_playwright

# A folder, whom its sandboxes run for, a host, the secret that goes there or None for a denial, and how often.
TRAFFIC = [
    ("corp/eng", "local:backend", "api.anthropic.com", "ANTHROPIC_API_KEY", 60),
    ("corp/eng", "local:backend", "github.com", "GITHUB_TOKEN", 14),
    ("corp/eng", "local:backend", "registry.npmjs.org", "", 30),
    ("corp/eng/sre", "local:oncall", "api.anthropic.com", "ANTHROPIC_API_KEY", 22),
    ("corp/eng/sre", "local:oncall", "status.example.com", "", 7),
    ("corp/data", "local:analyst", "pypi.org", "", 12),
    ("corp/data", "local:analyst", "warehouse.example.com", "WAREHOUSE_TOKEN", 9),
    ("corp/eng", "local:backend", "telemetry.example.net", None, 7),
    ("corp/data", "local:analyst", "files.pythonhosted.org", None, 3),
    ("corp/eng", "local:backend", "cdn.example.net", None, 1.2),
    ("corp/eng/sre", "local:oncall", "paste.example.org", None, 0.4),
]
# A path, its title, the group that it is limited to, and how many replies it has had of each status.
APPS = [
    ("/wiki/", "Wiki", "", {200: 212, 304: 41, 404: 9}),
    ("/grafana/", "Grafana", "corp/eng/**", {200: 164, 304: 12}),
    ("/notebooks/", "Notebooks", "corp/data", {200: 58, 404: 3, 500: 7}),
]


class App(BaseHTTPRequestHandler):
    def do_GET(self):
        status = self.path.rsplit("/", 1)[1]
        self.send_response(int(status) if status.isdigit() else 200)
        self.end_headers()

    def log_message(self, *_):
        pass


def decisions(now, count):
    chance = random.Random(1)
    # Work comes in two humps, with a quiet night before them.
    minutes = range(24 * 60)
    load = [0.08 + math.exp(-(((m - 1010) / 110) ** 2)) + 0.9 * math.exp(-(((m - 1310) / 130) ** 2)) for m in minutes]
    load = [level * random.Random(minute // 30).uniform(0.7, 1.2) for minute, level in enumerate(load)]
    for number, minute in enumerate(sorted(chance.choices(minutes, load, k=count)), 1):
        folder, user, host, secret, _ = chance.choices(TRAFFIC, [row[4] for row in TRAFFIC])[0]
        verdict, why, mend = ("deny", "no rule allows it", host) if secret is None else ("allow", host, "")
        at = now - (24 * 60 - minute) * 60 + 59
        sandbox = f"run-{4100 + minute // 45}"
        yield number, at, sandbox, folder, "connect", host, 443, verdict, why, mend, user, secret or ""


@contextlib.contextmanager
def team(binaries, count=9000):
    """Runs a proxyd with `count` decisions in its store, and gives its origin."""
    backend = ThreadingHTTPServer(("127.0.0.1", 0), App)
    threading.Thread(target=backend.serve_forever, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        variables = {"ARIZUKO_DATA_DIR": folder, "DATA_DIR": f"{folder}/arizuko_main", "HOME": folder}
        variables |= {"AUTH_SECRET": os.urandom(16).hex(), "PROXYD_HMAC_SECRET": os.urandom(16).hex()}
        variables |= {"PROXYD_LISTEN": "127.0.0.1:0", "PROXYD_ACCESS_LOG": "off"}

        def arizuko(line, typed="correct-horse\n"):
            command = [f"{binaries}/arizuko", *line.split()]
            return subprocess.run(command, env=variables, input=typed, capture_output=True, text=True, check=True)

        arizuko("user main add oncall --operator")
        for name, scope in [("backend", "corp/eng"), ("analyst", "corp/data")]:
            arizuko(f"user main add {name}")
            arizuko(f"grant main add {name} {scope} --admin")
        for place, _, host, secret, _ in TRAFFIC:
            if secret is not None:
                arizuko(f"network main allow {place} {host}")
            if secret:
                arizuko(f"secret main set {place} {secret} --domain {host}")
        for path, title, group, _ in APPS:
            fields = f"--set title={title}" + (f" --require-groups {group}" if group else "")
            arizuko(f"route main create {path} --backend http://127.0.0.1:{backend.server_port} --auth user {fields}")
        now = int(time.time())
        with contextlib.closing(sqlite3.connect(f"{folder}/arizuko_main/crackbox.db")) as store, store:
            store.executemany(f"INSERT INTO decisions VALUES ({','.join('?' * 12)})", decisions(now, count))
            for age, (place, user, *_) in enumerate([TRAFFIC[0], TRAFFIC[3], TRAFFIC[5]]):
                run = (str(age), f"run-{4131 - age}", place, user, now - 1000 * age - 300, now + 3600)
                store.execute("INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?)", run)
        token = arizuko("jwt main mint --operator").stdout.strip()
        proxyd = subprocess.Popen([f"{binaries}/proxyd"], env=variables, stderr=subprocess.PIPE, text=True)
        try:
            line = next(line for line in proxyd.stderr if "main listening on " in line)
            origin = f"http://{line.split()[-1]}"
            visit_apps(origin, token)
            yield origin
        finally:
            proxyd.terminate()
            proxyd.wait()


def visit_apps(origin, token):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.addheaders = [("Authorization", f"Bearer {token}")]
    for path, _, _, replies in APPS:
        for status, times in sorted(replies.items(), reverse=True):
            for _ in range(times):
                with contextlib.suppress(urllib.error.HTTPError):
                    opener.open(f"{origin}{path}{status}").close()


if __name__ == "__main__":
    binaries, file = sys.argv[1:]
    with team(binaries) as origin, sync_playwright() as playwright:
        # The day is to end in the late afternoon, whenever the picture is made.
        zone = f"Etc/GMT{(time.gmtime().tm_hour - 17 + 13) % 24 - 13:+d}"
        page = launch(playwright).new_page(viewport={"width": 1280, "height": 1400}, timezone_id=zone, locale="en-GB")
        page.goto(f"{origin}/dash/")
        sign_in(page, "oncall")
        expect(page.get_by_text("/wiki/")).to_be_visible()
        page.screenshot(path=file, full_page=True)
