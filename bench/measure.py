"""Measures our binaries beside their peers, and prints the table of docs/performance.md."""

import argparse
import os
import statistics
import tempfile
from pathlib import Path

import lab
import servers
from workloads import WORKLOADS, Workload


def shown(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 100 else f"{amount:.1f}"


def compare(workload: Workload, rounds: int, seconds: int) -> list[tuple[str, float]]:
    """Prints its rows. Contenders take turns in each round, and a ratio is the median of those within a round."""
    measures = [workload.ours, *(measure for _, measure, _ in workload.peers)]
    ours, *others = zip(*([measure(seconds) for measure in measures] for _ in range(rounds)))
    start, ratios = f"| {workload.name} | {shown(statistics.median(ours))} {workload.unit}", []
    for (peer, _, target), theirs in zip(workload.peers, others):
        each = sorted(own / other for own, other in zip(ours, theirs))
        ratio, spread = statistics.median(each), f"{each[0]:.2f}–{each[-1]:.2f}"
        print(
            f"{start} | {peer} {shown(statistics.median(theirs))} | **{ratio:.2f}** ({spread}) | {target} |", flush=True
        )
        if peer != "ten" and not peer.endswith(" off") and not workload.less_is_better:
            ratios.append((f"{workload.name}, against {peer}", ratio))
    if not workload.peers:
        print(f"{start} | | | {workload.target} |", flush=True)
    return ratios


def chart(ratios: list[tuple[str, float]]) -> str:
    left, scale, height = 230, 420 / max(ratio for _, ratio in ratios), 26 * len(ratios) + 50
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="710" height="{height}" font-family="sans-serif" font-size="13">'
    ]
    parts.append('<rect width="100%" height="100%" fill="white"/>')
    parts.append(f'<text x="{left}" y="20">Work for each CPU second; the line is the peer</text>')
    for row, (label, ratio) in enumerate(ratios):
        top, colour = 34 + 26 * row, "#2f55d9" if ratio >= 1 else "#c2410c"
        parts.append(f'<text x="{left - 8}" y="{top + 14}" text-anchor="end">{label}</text>')
        parts.append(f'<rect x="{left}" y="{top}" width="{ratio * scale:.0f}" height="19" fill="{colour}"/>')
        parts.append(f'<text x="{left + max(ratio, 1) * scale + 6:.0f}" y="{top + 14}">{ratio:.2f}×</text>')
    return "\n".join([*parts, f'<path d="M{left + scale:.0f} 28V{height - 12}" stroke="black"/>', "</svg>\n"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(own.name for own in WORKLOADS))
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--seconds", type=int, default=1)
    parser.add_argument("--chart", type=lambda text: Path(text).absolute(), help="write an SVG here")
    options = parser.parse_args()
    if unknown := set(options.workloads) - {own.name for own in WORKLOADS}:
        parser.error(f"no such workload: {', '.join(unknown)}")
    lab.enter_namespace()
    with tempfile.TemporaryDirectory() as folder:
        # Squid gives up root, and must still read its files.
        os.chmod(folder, 0o755)
        os.chdir(folder)
        with servers.origin():
            print("| workload | ours | beside | ratio (range) | target |\n|---|--:|--:|--:|---|")
            chosen = [own for own in WORKLOADS if own.name in (options.workloads or [own.name])]
            ratios = [
                one for own in chosen for one in compare(own, options.rounds if own.peers else 1, options.seconds)
            ]
    if options.chart and ratios:
        options.chart.write_text(chart(ratios))


main()
