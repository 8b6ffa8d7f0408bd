"""A backend that believes only what proxyd signed. Usage: PROXYD_HMAC_SECRET=… backend.py AUDIENCE [PORT]

AUDIENCE is the id of its route, or else the route's path. It needs PyJWT.
"""

import json
import os
import sys
from collections.abc import Iterable
from typing import Any
from wsgiref.simple_server import make_server
from wsgiref.types import StartResponse, WSGIEnvironment

import jwt

SECRET = os.environ["PROXYD_HMAC_SECRET"]
AUDIENCE = sys.argv[1]


def caller(environ: WSGIEnvironment) -> dict[str, Any] | None:
    """The assertion names one route and ends within two minutes, so a copy is of little use."""
    try:
        token = environ.get("HTTP_X_USER_ASSERTION", "")
        return jwt.decode(token, SECRET, algorithms=["HS256"], audience=AUDIENCE, issuer="proxyd", leeway=5)
    except jwt.InvalidTokenError:
        return None


def application(environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
    user = caller(environ)
    start("200 OK" if user else "401 Unauthorized", [("Content-Type", "application/json")])
    return [json.dumps(user and {key: user[key] for key in ("sub", "name", "groups")}).encode()]


with make_server("127.0.0.1", int(sys.argv[2]) if len(sys.argv) > 2 else 8000, application) as server:
    print("listening on", server.server_port, flush=True)
    server.serve_forever()
