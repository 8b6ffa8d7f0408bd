#!/bin/sh
# Runs an engine that shares nothing with the machine's own. $1 is docker, podman or rootless-podman, and $2 is a folder
# for it, whose owner runs a rootless one. It must be the first process of new network, mount and PID namespaces.
set -eu
kind=$1
folder=$2
socket=unix://$folder/engine.sock
cd "$folder"
mount -t tmpfs tmpfs /run
ip link set lo up

# This stands for a service of the engine's host, and for an origin at an address of its own.
ip address add 192.0.2.7/32 dev lo
mkdir site
echo served > site/index.html
python3 -m http.server -d site -b :: 8000 >/dev/null 2>&1 &

if [ "$kind" = docker ]; then
    # Debian's runsc cannot start its own network stack on recent kernels, so it uses the container's.
    echo '{"runtimes": {"runsc": {"path": "/usr/bin/runsc", "runtimeArgs": ["--network=host"]}}}' > daemon.json
    exec dockerd --config-file daemon.json --data-root "$folder/store" --host "$socket"
fi

# crun refuses a machine that mounts both kinds of cgroup.
cat > containers.conf <<END
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
[network]
network_backend = "netavark"
network_config_dir = "$folder/networks"
END
export CONTAINERS_CONF="$folder/containers.conf" HOME="$folder"
if [ "$kind" = podman ]; then
    mount -t tmpfs tmpfs /dev/shm
    mount -t tmpfs tmpfs /var/lib/containers
    exec podman --root "$folder/store" system service --time 0 "$socket"
fi

# A desktop system gives each user these: an account, a range of ids, a folder in /run, and tunnels.
user=$(stat -c %u .)
echo "tester:x:$user:$user::$folder:/bin/sh" | cat /etc/passwd - > /run/passwd
echo tester:200000:65536 > /run/ids
mount --bind /run/passwd /etc/passwd
mount --bind /run/ids /etc/subuid
mount --bind /run/ids /etc/subgid
export XDG_RUNTIME_DIR="/run/user/$user"
install -d -o "$user" "$XDG_RUNTIME_DIR"
mount -t tmpfs tmpfs /dev/shm
mount -t tmpfs tmpfs /dev/net
mknod -m 666 /dev/net/tun c 10 200
# Podman starts itself again, and so cannot be the first process.
setpriv --reuid "$user" --regid "$user" --clear-groups podman system service --time 0 "$socket" &
wait $!
