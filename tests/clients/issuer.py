"""Stands in for a server that signs bearer tokens: an issuer at `/corp`, Entra at `/common/v2.0`, and authd.

`POST /mint` signs the claims that it is sent, `POST /set` changes `STATE`, and `GET /calls` counts requests by path.
"""

import json
import secrets
import threading
import time
from collections import Counter, defaultdict
from http.cookies import SimpleCookie
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

KEYS = defaultdict(lambda: ec.generate_private_key(ec.SECP256R1()))
STATE = {"published": ["1"], "max_age": 3600, "is_down": False, "life": 900, "service_life": 900}
SYMMETRIC = {"kty": "oct", "kid": "shared", "k": "A" * 43}
CALLS = Counter()
# Each of authd's cookies leads to its login, which has one current cookie, or none once it has been revoked.
LOGINS, LOGINS_LOCK = {}, threading.Lock()


def sign(claims, life=900):
    """`key` names the key that signs, and `kid` the one that the header claims. A claim that is null is left out."""
    now = int(time.time())
    claims = {"iss": f"{URL}/corp", "iat": now, "exp": now + life, "jti": secrets.token_hex()} | claims
    key = claims.pop("key", "1")
    header = {"kid": claims.pop("kid", key)}
    claims = {name: value for name, value in claims.items() if value is not None}
    if key == "none":
        return jwt.encode(claims, None, "none")
    if key == "shared":
        return jwt.encode(claims, bytes(32), "HS256", header)
    return jwt.encode(claims, KEYS[key], "ES256", header)


def next_cookie(login):
    login["cookie"] = secrets.token_urlsafe()
    LOGINS[login["cookie"]] = login
    return {"Set-Cookie": f"refresh_token={login['cookie']}; Path=/; HttpOnly; SameSite=Lax"}


class Issuer(BaseHTTPRequestHandler):
    def reply(self, status, body=None, headers=()):
        self.send_response(status)
        for name, value in dict(headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def cookie(self):
        morsel = SimpleCookie(self.headers.get("Cookie", "")).get("refresh_token")
        return morsel and morsel.value

    def do_GET(self):
        CALLS[self.path] += 1
        if self.path == "/calls":
            return self.reply(200, CALLS)
        if STATE["is_down"]:
            return self.reply(503)
        if self.path == "/.well-known/oauth-authorization-server/corp":
            return self.reply(200, {"issuer": f"{URL}/corp", "jwks_uri": f"{URL}/v1/keys"})
        if self.path == "/common/v2.0/.well-known/openid-configuration":
            return self.reply(200, {"issuer": URL + "/{tenantid}/v2.0", "jwks_uri": f"{URL}/v1/keys"})
        if self.path == "/v1/keys":
            to_jwk = jwt.algorithms.ECAlgorithm.to_jwk
            keys = [to_jwk(KEYS[kid].public_key(), as_dict=True) | {"kid": kid} for kid in STATE["published"]]
            return self.reply(200, {"keys": [SYMMETRIC, *keys]}, {"Cache-Control": f"max-age={STATE['max_age']}"})
        if self.path.startswith("/auth/google/callback?code="):
            return self.reply(200, None, next_cookie({"sub": "user:google:" + self.path.split("=")[1]}))
        if self.path.startswith("/auth/"):
            return self.reply(200, {"authd": self.path, "cookie": self.headers["Cookie"]})
        self.reply(404)

    def do_POST(self):
        CALLS[self.path] += 1
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        if self.path == "/mint":
            return self.reply(200, sign(body))
        if self.path == "/set":
            STATE.update(body)
            return self.reply(200)
        if STATE["is_down"]:
            return self.reply(503, {"error": "grants_unavailable"})
        if self.path == "/v1/service-token":
            if (self.headers["Authorization"], body) != ("Bearer service-key", {"daemon": "proxyd"}):
                return self.reply(401, {"error": "bad_service_key"})
            token = sign({"iss": "authd", "typ": "service", "sub": "service:proxyd"}, STATE["service_life"])
            return self.reply(200, {"token": token, "token_type": "Bearer", "scope": None})
        if self.path == "/v1/refresh":
            return self.refresh()
        if self.path == "/auth/logout":
            LOGINS.get(self.cookie(), {})["cookie"] = None
            return self.reply(303, None, {"Location": "/auth/login", "Set-Cookie": "refresh_token=; Max-Age=0"})
        self.reply(404)

    def refresh(self):
        with LOGINS_LOCK:
            login = LOGINS.get(self.cookie(), {})
            if login.get("cookie") != self.cookie():
                login["cookie"] = None
                return self.reply(401, {"error": "invalid_refresh"})
            headers = next_cookie(login)
        # Parallel requests get time to arrive while the refresh is under way.
        time.sleep(0.2)
        self.reply(200, {"token": sign({"iss": "authd", "typ": "user", "sub": login["sub"]}, STATE["life"])}, headers)

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", 0), Issuer)
URL = f"http://127.0.0.1:{server.server_port}"
print("port", server.server_port, flush=True)
server.serve_forever()
