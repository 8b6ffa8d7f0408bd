#!/bin/bash
# Sets the output `path` to where crackbox is. If it is yet to be built there, also sets `key`, the name of that build.
set -euo pipefail

fail() {
    echo "::error::$1"
    exit 1
}

is_in_checkout() {
    [[ $(realpath "$1")/ == "$(realpath "$GITHUB_WORKSPACE")"/* ]]
}

download() {
    local expected=$1 folder=$2
    mkdir -p "$folder"
    curl --disable --fail --silent --show-error --location --retry 3 --max-time 300 \
        --output "$folder/download" --url "$CRACKBOX_URL"
    local actual
    actual=$(sha256sum <"$folder/download" | cut -d' ' -f1)
    [ "$actual" = "$expected" ] || fail "the download's sha256 is $actual, and not $expected"
    if gzip --test <"$folder/download" 2>/dev/null; then
        tar --extract --gzip --to-stdout --file "$folder/download" --wildcards '*bin/crackbox' >"$folder/program"
    else
        mv "$folder/download" "$folder/program"
    fi
    chmod 755 "$folder/program"
    mv "$folder/program" "$folder/crackbox"
}

if [ -n "$CRACKBOX_URL$CRACKBOX_SHA256" ]; then
    checksum=$(tr -d '[:space:]' <<<"${CRACKBOX_SHA256,,}")
    checksum=${checksum#sha256:}
    [[ -n $CRACKBOX_URL && $checksum =~ ^[0-9a-f]{64}$ ]] || fail "give both url and sha256, which has 64 hexadecimal digits"
    program=$RUNNER_TEMP/crackbox-$checksum/crackbox
    [ -x "$program" ] || download "$checksum" "${program%/*}"
elif program=$(command -v crackbox) && ! is_in_checkout "$program"; then
    program=$(realpath "$program")
else
    source=$GITHUB_ACTION_PATH/../..
    ! is_in_checkout "$source" ||
        fail "crackbox would be built from the checkout that it is to confine; use OWNER/crackbox/ci/github@COMMIT, or give url and sha256"
    digest=$(cd "$source" && find . -name .git -prune -o -name target -prune -o -type f -print0 |
        LC_ALL=C sort -z | xargs -0 sha256sum | sha256sum | cut -d' ' -f1)
    program=$RUNNER_TEMP/crackbox-$digest/bin/crackbox
    # A build runs only where the C library is as new as its own.
    library=$(getconf GNU_LIBC_VERSION 2>/dev/null | tr ' ' -) || library=other
    [ -x "$program" ] || echo "key=crackbox-$(uname -m)-$library-$digest" >>"$GITHUB_OUTPUT"
fi
echo "path=$program" >>"$GITHUB_OUTPUT"
