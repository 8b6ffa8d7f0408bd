"""Stands in for GitHub, Discord, Google, Entra at `/TENANT/v2.0`, and any other OpenID provider.

The query `as` of an authorization is the JSON of who signs in. Its `userinfo` is that endpoint's claims, or its status.
"""

import base64
import hashlib
import json
import re
import secrets
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa

KEY, OTHER_KEY = (rsa.generate_private_key(65537, 2048) for _ in range(2))
CODES, TOKENS = {}, {}


class Provider(BaseHTTPRequestHandler):
    def reply(self, status, body=None, **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def is_blocked(self):
        is_named = re.fullmatch(r"DiscordBot \(http\S+, [\d.]+\)", self.headers.get("User-Agent", ""))
        return self.path.startswith("/api/v10/") and not is_named

    def do_GET(self):
        path, query = urlsplit(self.path).path, dict(parse_qsl(urlsplit(self.path).query))
        if path.endswith("/authorize") and "as" not in query:
            return self.reply(200, "Say who signs in.")
        if path.endswith("/authorize"):
            code = secrets.token_hex()
            CODES[code] = query
            back = f"{query['redirect_uri']}?{urlencode({'code': code, 'state': query['state']})}"
            return self.reply(302, Location=back)
        if path.endswith("/.well-known/openid-configuration"):
            # Entra's configuration has a placeholder for many tenants, and the id for one that was named otherwise.
            tenant = path.split("/")[1]
            issuer = {".well-known": "", "corp.test": "/t1/v2.0"}.get(tenant, "/{tenantid}/v2.0")
            names = {"authorization_endpoint": "/authorize", "token_endpoint": "/token", "jwks_uri": "/keys"}
            names["userinfo_endpoint"] = "/userinfo"
            return self.reply(200, {"issuer": URL + issuer} | {name: URL + own for name, own in names.items()})
        if path == "/keys":
            key = jwt.algorithms.RSAAlgorithm.to_jwk(KEY.public_key(), as_dict=True)
            return self.reply(200, {"keys": [{"kty": "unknown"}, key | {"kid": "1"}]})
        asked = TOKENS.get(self.headers["Authorization"].removeprefix("Bearer "))
        if not asked or not self.headers["User-Agent"] or self.is_blocked():
            return self.reply(401)
        person, scopes = json.loads(asked["as"]), asked["scope"].split()
        if path == "/userinfo":
            answer = person.get("userinfo", 404)
            return self.reply(answer) if isinstance(answer, int) else self.reply(200, answer)
        if path in ("/api/v3/user", "/api/v10/users/@me"):
            return self.reply(200, person)
        if path == "/api/v3/user/emails" and "user:email" in scopes:
            return self.reply(200, person.get("emails", []))
        if path == "/api/v3/user/memberships/orgs/acme" and "read:org" in scopes and "acme" in person:
            return self.reply(200, {"state": person["acme"]})
        if path == "/api/v10/users/@me/guilds" and "guilds" in scopes:
            return self.reply(200, person.get("guilds", []))
        self.reply(404)

    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        asked = CODES.pop(form["code"], {})
        basic = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic ")).decode()
        challenge = base64.urlsafe_b64encode(hashlib.sha256(form["code_verifier"].encode()).digest()).rstrip(b"=")
        is_sound = (
            (basic or f"{form.get('client_id')}:{form.get('client_secret')}") == "client:client-secret"
            and (asked.get("code_challenge"), asked.get("code_challenge_method")) == (challenge.decode(), "S256")
            and asked["redirect_uri"] == form["redirect_uri"]
            and self.headers["Accept"] == "application/json"
        )
        if not is_sound or self.is_blocked():
            return self.reply(200 if "/login/oauth/" in self.path else 400, {"error": "bad_verification_code"})
        token = secrets.token_hex()
        TOKENS[token] = asked
        claims = {"iss": URL, "aud": "client", "exp": int(time.time()) + 60, "nonce": asked["nonce"]}
        claims |= json.loads(asked["as"])
        signed = jwt.encode(claims, OTHER_KEY if "forged" in claims else KEY, "RS256", {"kid": "1"})
        self.reply(200, {"access_token": token, "token_type": "bearer", "id_token": signed})

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", 0), Provider)
URL = f"http://127.0.0.1:{server.server_port}"
print("port", server.server_port, flush=True)
server.serve_forever()
