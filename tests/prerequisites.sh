#!/bin/sh
# Installs the programs that the tests drive, and a Python environment in the folder $1. Further arguments are packages.
set -eu
venv=$1
shift
packages="bind9-dnsutils brotli build-essential ca-certificates caddy chromium curl docker-registry fail2ban git git-lfs golang-go
    haproxy hey iproute2 litmus nftables nginx-light node-typescript openssh-client openssh-server openssl pebble pgbouncer postgresql python3-venv
    rclone tinyproxy-bin tmux wget zstd $*"
# Glewlwyd is the OpenID provider of the tests. Its package fails to install unless a database helper comes first.
packages="$packages dbconfig-sqlite3 glewlwyd"
# Podman, with what it needs to run rootless, and gVisor.
packages="$packages aardvark-dns catatonit netavark podman runsc slirp4netns uidmap"
# These are often installed by other means, which Debian's packages would clash with.
for pair in javac:default-jdk-headless mvn:maven npm:npm; do
    PATH=/usr/bin:/bin:/usr/local/bin command -v "${pair%:*}" >/dev/null || packages="$packages ${pair#*:}"
done

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

if command -v dpkg-query >/dev/null; then
    missing=
    for package in $packages; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing="$missing $package"
    done
    if [ -n "$missing" ]; then
        echo "installing:$missing"
        # Tests start their own servers, so the packages must not.
        if [ ! -e /usr/sbin/policy-rc.d ]; then
            printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin /usr/sbin/policy-rc.d
            trap 'as_root rm /usr/sbin/policy-rc.d' EXIT
        fi
        as_root apt-get -o DPkg::Lock::Timeout=120 update -qq || true
        # shellcheck disable=SC2086
        as_root env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=120 install -y -qq \
            --no-install-recommends $missing >/dev/null || echo "could not install them; tests that need them will say so"
        for service in $missing; do
            case $service in caddy | docker-registry | fail2ban | glewlwyd | haproxy | nginx-light | openssh-server | pgbouncer | postgresql | squid-openssl)
                as_root systemctl disable "$(echo "${service%-light}" | sed 's/openssh-server/ssh/; s/-openssl//')" >/dev/null 2>&1 || true
            esac
        done
        case "$missing " in *" podman "*)
            as_root systemctl disable podman.socket podman podman-restart podman-auto-update podman-auto-update.timer >/dev/null 2>&1 || true
        esac
    fi
else
    echo "this system has no apt; tests skip what is missing of: $packages"
fi

cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
cargo clippy --version >/dev/null 2>&1 || rustup component add clippy

if ! cmp -s tests/requirements.txt "$venv/requirements.txt"; then
    python=/usr/bin/python3
    [ -x "$python" ] || python=python3
    "$python" -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r tests/requirements.txt
    cp tests/requirements.txt "$venv/"
fi

# Debian has no MinIO, and conda-forge does.
if [ ! -x "$venv/minio/bin/minio" ] && conda=$(command -v micromamba || command -v conda); then
    "$conda" create --quiet --yes --prefix "$(realpath "$venv")/minio" --override-channels --channel conda-forge minio-server >/dev/null ||
        echo "could not install MinIO; tests that need it will say so"
fi
