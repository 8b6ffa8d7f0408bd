#!/bin/bash
# Sets the output `folder` to a copy of the repository at CRACKBOX_REF. A policy may include any of its files.
set -euo pipefail

folder=$(mktemp -d "$RUNNER_TEMP/crackbox-policy-XXXXXX")
git init --quiet "$folder"
cd "$folder"
if [ -n "$CRACKBOX_TOKEN" ]; then
    # In a variable, the token is in no file and no argument list.
    login=$(printf 'x-access-token:%s' "$CRACKBOX_TOKEN" | base64 -w0)
    export GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0="http.$GITHUB_SERVER_URL/.extraheader"
    export GIT_CONFIG_VALUE_0="Authorization: Basic $login"
fi
GIT_TERMINAL_PROMPT=0 git fetch --quiet --depth 1 --no-tags -- "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" "$CRACKBOX_REF"
GIT_LFS_SKIP_SMUDGE=1 git checkout --quiet --detach FETCH_HEAD
echo "folder=$folder" >>"$GITHUB_OUTPUT"
