"""What is measured, against whom, and the ratio to reach."""

import functools
import os
import re
import statistics
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import loads
import servers
import trees
from lab import LOAD_CORE, PROXY_CORE, file, run
from loads import Load
from servers import BINARIES, HUGE, PROXY, REAL_KEY, TLS, Started, crackbox, proxyd

Start = Callable[[], Started]
Measure = Callable[[int], float]
HELD_TUNNELS, PAUSE_MS = 4000, 5


@dataclass
class Workload:
    name: str
    unit: str
    ours: Measure
    # Each peer, with the bar and the goal that are stated against it.
    peers: list[tuple[str, Measure, str]]
    less_is_better: bool = False
    target: str = ""


def efficiency(start: Start, load: Load) -> Measure:
    """Work for each second of the server's own CPU time, so that a slow load generator does not cap it."""

    def measure(seconds: int) -> float:
        with start() as server:
            load(1)
            before = server.cpu_seconds()
            return load(seconds) / (server.cpu_seconds() - before)

    return measure


def memory_of_a_tunnel(start: Start, _seconds: int) -> float:
    with start() as server, ExitStack() as held:
        before = server.kibibytes()
        for _ in range(HELD_TUNNELS):
            held.enter_context(loads.used_tunnel())
        return (server.kibibytes() - before) / HELD_TUNNELS


def idle_mebibytes(start: Start, _seconds: int) -> float:
    with start() as server:
        time.sleep(1)
        return server.kibibytes("Rss") / 1024


def growth_in_a_download(is_slow: bool, seconds: int) -> float:
    """How far peak memory rises over that after a first, small request."""
    through = ["--cacert", "data/ca.pem", "-x", f"127.0.0.1:{PROXY}", f"https://localhost:{TLS}/huge"]
    with servers.crackbox_intercepting() as server:
        loads.download(1024, "--range", "0-1023", *through)
        before = server.kibibytes("VmRSS", "status")
        if is_slow:
            subprocess.run(["curl", "-s", "-o", "/dev/null", "--limit-rate", "100k", "-m", str(seconds), *through])
        else:
            loads.download(HUGE, *through)
        return (server.kibibytes("VmHWM", "status") - before) / 1024


@functools.cache
def connections_for_half_rate() -> int:
    with servers.haproxy():
        return round(loads.requests(3) / 3 / 2 * PAUSE_MS / 1000)


def tail_latency(start: Start, seconds: int) -> float:
    """Each connection pauses between requests, and there are enough of them for half of HAProxy's top rate."""
    connections, script = connections_for_half_rate(), file("pause.lua", f"function delay() return {PAUSE_MS} end")
    with start():
        loads.requests(1)
        report = loads.wrk(seconds, "--latency", "-s", script, connections=connections)
    amount, unit = re.findall(r"99%\s+([\d.]+)(\w+)", report)[0]
    return float(amount) * {"us": 0.001, "ms": 1, "s": 1000}[unit]


def share_of_idlest_worker(start: Start, load: Load, seconds: int) -> float:
    with start() as server:
        load(seconds)
        workers = sorted(spent for name, spent in server.seconds_by_thread().items() if name.startswith("worker"))[-2:]
    return 100 * workers[0] / sum(workers)


@functools.cache
def image() -> str:
    return run(BINARIES / "crackbox", "image").strip()


def start_up(
    command: Callable[[], list[object]],
    seconds: int,
    folder: Path | None = None,
    home: Path | None = None,
    more: dict[str, str] | None = None,
) -> float:
    variables = {"API_KEY": REAL_KEY} | (more or {}) | ({"HOME": str(home)} if home else {})
    words, times, end = command(), list[float](), time.monotonic() + seconds
    os.sched_setaffinity(0, {PROXY_CORE, LOAD_CORE})
    while len(times) < 3 or time.monotonic() < end:
        started = time.monotonic()
        run(*words, env=variables, cwd=folder)
        times.append(1000 * (time.monotonic() - started))
    os.sched_setaffinity(0, {LOAD_CORE})
    return statistics.median(times)


def start_up_in(tree: Callable[[], Path], *flags: str) -> Measure:
    """The tree is made when it is first measured, and outside the time."""
    return lambda seconds: start_up(lambda: [*CONFINE, *flags, "--", "true"], seconds, tree(), trees.home())


def start_of_an_agent(seconds: int) -> float:
    """The profile and the set-up are Claude's, and the program is `true`."""
    variables = {"ANTHROPIC_API_KEY": REAL_KEY, "PATH": f"{trees.agents_set_up()}:/usr/bin:/bin"}
    return start_up(
        lambda: [BINARIES / "crackbox", "agent", "claude"], seconds, trees.project(), trees.home(), variables
    )


def diff_and_apply(tree: Callable[[], Path], _seconds: int) -> float:
    """A run under --review has added a line to each of 100 files."""
    crackbox = partial(run, BINARIES / "crackbox", env={"HOME": str(trees.home())}, cwd=tree())
    crackbox("run", "--review", "--", "sh", "-c", "for file in src/package0/module[0-3]/*; do echo x >> $file; done")
    started = time.monotonic()
    crackbox("changes", "diff")
    crackbox("changes", "apply")
    return 1000 * (time.monotonic() - started)


@functools.cache
def check_with_a_million_names() -> list[object]:
    """The lines are those of a Squid list, a hosts file and dnsmasq in turn."""
    forms = [".host{}.example.test", "0.0.0.0 host{}.example.test", "address=/host{}.example.test/0.0.0.0"]
    lines = (forms[number % len(forms)].format(number) for number in range(1_000_000))
    names = file("million.txt", "\n".join(lines))
    return [BINARIES / "crackbox", "check", "--allow", "api.test", "--deny-from", names, "api.test"]


CONFINE: list[object] = [BINARIES / "crackbox", "run", "--secret", "API_KEY@api.test"]
bare_docker = partial(start_up, lambda: ["docker", "run", "--rm", image(), "--version"])
ingress, forward = efficiency(proxyd, loads.requests), efficiency(crackbox, loads.proxied_requests)
RATE, BOTH_CORES = "requests/CPU s", f"{PROXY_CORE},{LOAD_CORE}"

WORKLOADS = [
    Workload("ingress", RATE, ingress, [
        ("HAProxy", efficiency(servers.haproxy, loads.requests), "bar 1.0"),
        ("nginx", efficiency(servers.nginx, loads.requests), "goal 1.15"),
    ]),
    Workload("ingress-auth", RATE, efficiency(partial(proxyd, "user"), loads.logged_in_requests), [
        ("HAProxy", efficiency(servers.haproxy_with_login, loads.logged_in_requests), "bar 1.4, goal 2"),
    ]),
    Workload("forward", RATE, forward, [("Squid", efficiency(servers.squid, loads.proxied_requests), "bar 4, goal 6")]),
    Workload("swap", RATE, efficiency(servers.crackbox_intercepting, loads.keyed_requests), [
        ("Squid", efficiency(servers.squid_intercepting, loads.keyed_requests), "bar 2.2"),
        ("HAProxy", efficiency(servers.haproxy_reencrypting, loads.keyed_direct_requests), "goal 1.2"),
    ]),
    Workload("tunnel-bulk", "MiB/CPU s", efficiency(crackbox, loads.tunnelled_mebibytes), [
        ("HAProxy", efficiency(servers.haproxy_splicing, loads.relayed_mebibytes), "bar 1.0, goal 1.5"),
    ]),
    Workload("tunnel-open", "tunnels/CPU s", efficiency(crackbox, loads.tunnels), [
        ("Squid", efficiency(servers.squid, loads.tunnels), "bar 2.5, goal 4"),
    ]),
    Workload("dns", "answers/CPU s", efficiency(crackbox, loads.denied_lookups), [
        ("dnsmasq", efficiency(servers.dnsmasq, loads.denied_lookups), "bar 1.0, goal 1.5"),
    ]),
    Workload("tunnel-idle", "KiB each", partial(memory_of_a_tunnel, crackbox), [
        ("Squid", partial(memory_of_a_tunnel, servers.squid), "bar 0.15, goal 2 KiB"),
    ], less_is_better=True),
    Workload("latency", "ms at p99", partial(tail_latency, proxyd), [
        ("HAProxy", partial(tail_latency, servers.haproxy), "bar 1.0"),
    ], less_is_better=True),
    Workload("run", "ms", partial(start_up, lambda: [*CONFINE, "--", "true"]), [
        ("docker run", bare_docker, "bar 0.1, goal 20 ms"),
    ], less_is_better=True),
    Workload("run-image", "ms", partial(start_up, lambda: [*CONFINE, "--image", image(), "--", "--version"]), [
        ("docker run", bare_docker, "bar 3.5, goal 2"),
    ], less_is_better=True),
    Workload("run-project", "ms", start_up_in(trees.project), [
        ("empty folder", start_up_in(trees.empty), "bar 10 ms more"),
    ], less_is_better=True),
    Workload("run-large-tree", "ms", start_up_in(trees.built_project), [
        ("empty folder", start_up_in(trees.empty), "bar 150 ms more"),
    ], less_is_better=True),
    Workload("run-large-source", "ms", start_up_in(partial(trees.source, 100_000)), [
        ("empty folder", start_up_in(trees.empty), ""),
        ("10,000 files", start_up_in(partial(trees.source, 10_000)), "bar 10"),
    ], less_is_better=True),
    Workload("protect", "ms", start_up_in(trees.built_project, "--protect"), [
        ("plain run", start_up_in(trees.built_project), "bar 20 ms more"),
    ], less_is_better=True),
    Workload("review", "ms", start_up_in(trees.built_project, "--review"), [
        ("plain run", start_up_in(trees.built_project), "bar 20 ms more"),
    ], less_is_better=True),
    Workload("agent", "ms", start_of_an_agent, [
        ("run", start_up_in(trees.project), "bar 30 ms more"),
    ], less_is_better=True),
    Workload("changes", "ms", partial(diff_and_apply, trees.built_project), [
        ("100 files", partial(diff_and_apply, trees.project), "near 1"),
    ], less_is_better=True),
    Workload("access-log", RATE, efficiency(partial(proxyd, log="access.jsonl"), loads.requests), [
        ("log off", ingress, "bar 0.85"),
    ]),
    Workload("audit", RATE, efficiency(partial(crackbox, audit="audit.jsonl"), loads.proxied_requests), [
        ("audit off", forward, "bar 0.85"),
    ]),
    Workload("100000-rules", RATE, efficiency(partial(crackbox, rules=100_000), loads.proxied_requests), [
        ("ten", forward, "bar 0.9"),
    ]),
    Workload("million-names", "ms", partial(start_up, check_with_a_million_names), [], target="about 1,000"),
    Workload("10000-routes", RATE, efficiency(partial(proxyd, routes=10_000), loads.requests), [
        ("ten", ingress, "bar 0.9"),
    ]),
    Workload("10000-sandboxes", RATE, efficiency(partial(servers.crackbox_with_sandboxes, 10_000), loads.proxied_requests), [
        ("ten", efficiency(partial(servers.crackbox_with_sandboxes, 10), loads.proxied_requests), "bar 0.9"),
    ]),
    Workload("5-GB-download", "MiB of growth", partial(growth_in_a_download, False), [], target="flat"),
    Workload("slow-reader", "MiB of growth", partial(growth_in_a_download, True), [], target="flat"),
    Workload("idle-crackbox", "MiB resident", partial(idle_mebibytes, crackbox), [], target="under 15"),
    Workload("idle-proxyd", "MiB resident", partial(idle_mebibytes, proxyd), [], target="under 15"),
    Workload("cores-crackbox", "% on the idler of two", partial(
        share_of_idlest_worker, partial(crackbox, cores=BOTH_CORES), loads.proxied_requests
    ), [], target="near 50"),
    Workload("cores-proxyd", "% on the idler of two", partial(
        share_of_idlest_worker, partial(proxyd, cores=BOTH_CORES), loads.requests
    ), [], target="near 50"),
]  # fmt: skip
