"""`PORT CALLBACK RESOURCE…` runs Glewlwyd, a real OpenID provider, in the current folder, and prints its issuer.

It has the users ann (in `/eng/sre`) and bob (in `/sales`), whose password is `correct-horse`. Its client `client`, with
the secret `client-secret`, returns to CALLBACK and may also use the grants `client_credentials`, `password` and
`refresh_token`. Other clients may register themselves. Access tokens for the scope `api` can be aimed at a RESOURCE.

`consent URL USERNAME` signs in at an authorization URL, and prints where the browser is sent.
"""

import os
import sqlite3
import sys
import time
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import requests
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

SCHEMA = Path("/usr/share/dbconfig-common/data/glewlwyd/install/sqlite3")
MODULES = "/usr/lib/glewlwyd"
PASSWORD = "correct-horse"
SCOPES = ["openid", "email", "profile", "groups", "api"]


def consent(url, username):
    """Does at an authorization URL what the login page's script would, and returns where the browser is sent."""
    api = url.split("/oidc/")[0]
    asked = dict(parse_qsl(urlsplit(url).query))
    browser = requests.Session()
    browser.post(f"{api}/auth/", json={"username": username, "password": PASSWORD}).raise_for_status()
    browser.put(f"{api}/auth/grant/{asked['client_id']}", json={"scope": asked["scope"]}).raise_for_status()
    return browser.get(f"{url}&g_continue", allow_redirects=False).headers["Location"]


def write_files(port):
    Path("middleware").mkdir()
    with sqlite3.connect("glewlwyd.db") as database:
        database.executescript("PRAGMA synchronous = OFF;" + SCHEMA.read_text())
        # Users get a property for their groups.
        database.execute(
            """UPDATE g_user_module_instance SET gumi_parameters = json_set(gumi_parameters,
               '$."data-format".groups', json('{"multiple": true, "read": true, "write": true}'))"""
        )
    Path("glewlwyd.conf").write_text(f"""
        port={port}
        bind_address="127.0.0.1"
        external_url="http://127.0.0.1:{port}"
        login_url="login.html"
        api_prefix="api"
        log_mode="console"
        log_level="ERROR"
        cookie_secure=0
        admin_scope="g_admin"
        profile_scope="g_profile"
        user_module_path="{MODULES}/user"
        user_middleware_module_path="middleware"
        client_module_path="{MODULES}/client"
        user_auth_scheme_module_path="{MODULES}/scheme"
        plugin_module_path="{MODULES}/plugin"
        database={{ type="sqlite3"; path="glewlwyd.db"; }};
    """)


def openid_settings(issuer, resources):
    key = rsa.generate_private_key(65537, 2048)
    pem = serialization.Encoding.PEM
    return {
        "iss": issuer,
        "jwt-type": "rsa",
        "jwt-key-size": "256",
        "key": key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()).decode(),
        "cert": key.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo).decode(),
        "jwks-show": True,
        "access-token-duration": 3600,
        "refresh-token-duration": 86400,
        "code-duration": 600,
        "allow-non-oidc": True,
        "allowed-scope": SCOPES,
        "subject-type": "public",
        "pkce-allowed": True,
        "name-claim": "mandatory",
        "email-claim": "mandatory",
        "claims": [{"name": "groups", "user-property": "groups", "type": "string", "mandatory": True}],
        "additional-parameters": [{"user-parameter": "groups", "token-parameter": "groups"}],
        "resource-allowed": True,
        "resource-scope": {"api": resources},
        "register-client-allowed": True,
        "register-client-auth-scope": [],
        "register-client-credentials-scope": ["api"],
    } | {f"auth-type-{grant}-enabled": True for grant in ("code", "client", "password", "refresh")}


def sign_in_as_admin(api):
    admin = requests.Session()
    for _ in range(600):
        try:
            admin.post(f"{api}/auth/", json={"username": "admin", "password": "password"}).raise_for_status()
            return admin
        except requests.ConnectionError:
            time.sleep(0.05)
    sys.exit("Glewlwyd did not start")


def set_up(port, callback, *resources):
    api = f"http://127.0.0.1:{port}/api"
    admin = sign_in_as_admin(api)

    def add(kind, **fields):
        reply = admin.post(f"{api}/{kind}/", json=fields)
        assert reply.ok, f"{kind}: {reply.status_code} {reply.text}"

    for scope in SCOPES[1:]:
        add("scope", name=scope, password_required=True, password_max_age=0, scheme={})
    add("mod/plugin", module="oidc", name="oidc", parameters=openid_settings(f"{api}/oidc", resources))
    for name, group in (("ann", "/eng/sre"), ("bob", "/sales")):
        add("user", username=name, name=name.title(), password=PASSWORD, scope=["g_profile", *SCOPES], groups=[group])
    add(
        "client",
        client_id="client",
        client_secret="client-secret",
        confidential=True,
        redirect_uri=[callback],
        scope=["api"],
        authorization_type=["code", "client_credentials", "password", "refresh_token"],
        token_endpoint_auth_method=["client_secret_basic", "client_secret_post"],
    )
    print(f"issuer {api}/oidc", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "consent":
        print(consent(*sys.argv[2:]))
    else:
        write_files(sys.argv[1])
        # The server takes this process over, so that whoever started it can stop it.
        if os.fork():
            os.execvp("glewlwyd", ["glewlwyd", "--config-file=glewlwyd.conf"])
        set_up(*sys.argv[1:])
