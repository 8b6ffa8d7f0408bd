"""`ISSUER SECONDS` has Glewlwyd issue access tokens that last that long, and refresh tokens that are good for one use.

It prints a refresh token of ann's.
"""

import sys

import requests
from glewlwyd import PASSWORD, sign_in_as_admin

issuer, seconds = sys.argv[1:]
api = issuer.removesuffix("/oidc")
admin = sign_in_as_admin(api)
plugin = {"parameters": admin.get(f"{api}/mod/plugin/oidc").json()["parameters"]}
plugin["parameters"] |= {"access-token-duration": int(seconds), "refresh-token-one-use": "always"}
admin.put(f"{api}/mod/plugin/oidc", json=plugin).raise_for_status()
admin.put(f"{api}/mod/plugin/oidc/reset").raise_for_status()

grant = {"grant_type": "password", "username": "ann", "password": PASSWORD, "scope": "api"}
reply = requests.post(f"{issuer}/token", data=grant, auth=("client", "client-secret"))
reply.raise_for_status()
print(reply.json()["refresh_token"])
