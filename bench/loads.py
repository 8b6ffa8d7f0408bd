"""Each load runs for about some seconds and returns the work done. One failed request is an error."""

import functools
import re
import socket
import time
from collections.abc import Callable

from lab import file, run
from servers import BINARIES, DNS, LARGE, PLACEHOLDER, PLAIN, PROXY, SIGNING_KEY

Load = Callable[[int], float]


def number(pattern: str, text: str) -> float:
    if not (found := re.search(pattern, text)):
        raise RuntimeError(f"no {pattern} in:\n{text}")
    return float(found[1])


def wrk(seconds: int, *flags: object, connections: int = 64) -> str:
    report = run("wrk", "-t1", f"-c{connections}", f"-d{seconds}s", *flags, f"http://127.0.0.1:{PROXY}/small")
    if "Non-2xx" in report or "Socket errors" in report or " 0 requests in" in report:
        raise RuntimeError(report[-1000:])
    return report


def requests(seconds: int, *flags: object) -> float:
    return number(r"(\d+) requests in", wrk(seconds, *flags))


@functools.cache
def login() -> str:
    mint = [BINARIES / "arizuko", "jwt", "login", "mint", "--operator", "--ttl", "8h"]
    return run(*mint, env={"ARIZUKO_DATA_DIR": ".", "AUTH_SECRET": SIGNING_KEY}).strip()


def logged_in_requests(seconds: int) -> float:
    return requests(seconds, "-H", f"Authorization: Bearer {login()}")


def proxied_requests(seconds: int) -> float:
    script = f'wrk.path, wrk.headers.Host = "http://localhost:{PLAIN}/small", "localhost:{PLAIN}"'
    return requests(seconds, "-s", file("absolute.lua", script))


def keyed_requests(seconds: int, *target: str) -> float:
    target = target or ("-x", f"http://127.0.0.1:{PROXY}", "https://localhost/keyed")
    report = run("hey", "-z", f"{seconds}s", "-c", 32, "-H", f"x-api-key: {PLACEHOLDER}", *target)
    if "Error distribution" in report or report.count(" responses") != 1:
        raise RuntimeError(report[-1000:])
    return number(r"\[200\]\s+(\d+) responses", report)


def keyed_direct_requests(seconds: int) -> float:
    return keyed_requests(seconds, f"https://127.0.0.1:{PROXY}/keyed")


def repeated(seconds: int, work: Callable[[], object]) -> int:
    count, end = 0, time.monotonic() + seconds
    while time.monotonic() < end:
        work()
        count += 1
    return count


def download(size: int, *target: str) -> None:
    if run("curl", "-fsS", "-o", "/dev/null", "-w", "%{size_download}", *target) != str(size):
        raise RuntimeError("the download was cut short")


def tunnelled_mebibytes(seconds: int, *target: str) -> float:
    target = target or ("-px", f"127.0.0.1:{PROXY}", f"http://localhost:{PLAIN}/large")
    return repeated(seconds, lambda: download(LARGE, *target)) * (LARGE >> 20)


def relayed_mebibytes(seconds: int) -> float:
    return tunnelled_mebibytes(seconds, f"http://127.0.0.1:{PROXY}/large")


def used_tunnel() -> socket.socket:
    tunnel, authority = socket.create_connection(("127.0.0.1", PROXY), 30), f"localhost:{PLAIN}"
    for line in f"CONNECT {authority}", "GET /small":
        tunnel.sendall(f"{line} HTTP/1.1\r\nHost: {authority}\r\n\r\n".encode())
        if not (reply := tunnel.recv(8192)).startswith(b"HTTP/1.1 200"):
            raise RuntimeError(reply)
    return tunnel


def tunnels(seconds: int) -> float:
    return repeated(seconds, lambda: used_tunnel().close())


def denied_lookups(seconds: int) -> float:
    names = file("names", "".join(f"name{number}.denied.test A\n" for number in range(20_000)))
    return number(r"NXDOMAIN (\d+) \(100", run("dnsperf", "-s", "127.0.0.1", "-p", DNS, "-d", names, "-l", seconds))
