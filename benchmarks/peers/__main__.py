"""netmev beside other packages: python -m benchmarks.peers [case ...]

Reads ../shared/data. With every case and every peer, it writes docs/peers.png. The exit status is 1
if netmev fails, or if a peer ends on another log-likelihood.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from statistics import median

import pandas as pd

from ..measure import machine, print_row, spread
from ..tables import write_tables
from .cases import CASES, NETMEV, Case
from .environments import PINS, Absent, python_of
from .runs import Run, run


def runs_of(case: Case, limit: float, alone: bool, runs: int = 7):
    """netmev first, since the paper's gradient is taken at its estimates."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_tables(folder / "small", case.tables(True))
        write_tables(folder / "full", case.tables(False))
        yield (own := run(NETMEV, case.function, folder, limit, runs))
        if alone or not own.seconds:
            return
        for size, estimates in ("small", own.small_estimates), ("full", own.estimates):
            table = pd.DataFrame(estimates.items(), columns=["name", "value"])
            write_tables(folder / size, {"estimates": table})
        for entry in case.peers:
            yield run(entry, case.function, folder, limit, runs)


def cells(result: Run, own: Run) -> list[str]:
    if result.failure:
        return [result.failure, "", "", "", ""]
    ratio, gap = result.ratio(own), result.gap(own)
    if result is own:
        times, value = "", f"{own.value:,.3f}" if own.seconds else ""
    elif result.seconds:
        times, value = ratio and f"{ratio:,.{0 if ratio >= 10 else 1}f}", f"{gap:+.0e}"
    else:  # a lower bound, so rounded down
        times, value = ratio and f"over {int(ratio):,}", f"{gap:+.0e} on the small sample"
    if times is None:
        times = "**disagrees**"
    if not result.seconds:
        return [f"stopped at {result.stopped_at:.0f}", times, "", "", value]
    memory = f"{result.peak:,.0f}", f"{result.peak - result.imports:,.0f}"
    return [spread(result.seconds), times, *memory, value]


def plot(results: dict[str, list[Run]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6), layout="constrained")
    time, memory = figure.subplots(1, 2, sharey=True)
    labels, y = {}, 0
    for title, runs in results.items():
        labels[y] = title
        for y, result in enumerate(runs, y + 1):  # noqa: B020
            labels[y], style = result.label, {"color": "C0" if result is runs[0] else "C1"}
            if result.ratio(runs[0]) is None:
                labels[y] += " (no result)"
            elif result.seconds:
                time.plot(median(result.seconds), y, "o", **style)
                memory.plot(result.peak - result.imports, y, "o", **style)
            else:
                labels[y] += " (stopped)"
                time.plot(result.stopped_at, y, ">", fillstyle="none", **style)
        y += 1
    time.set_yticks(list(labels), labels.values())
    time.set_ylim(y, -1)
    for label in time.get_yticklabels():
        label.set_fontweight("bold" if label.get_text() in results else "normal")
    for panel, name in (time, "Seconds"), (memory, "MB beyond imports"):
        panel.set(xscale="log", xlabel=name)
        panel.tick_params(left=False)
        panel.set_xticks([], minor=True)
        panel.grid(alpha=0.3)
    figure.savefig(path, dpi=90)


def install() -> None:
    for name in PINS:
        try:
            python_of(name)
        except Absent as reason:
            print(f"{name} will not be run: {reason}.", file=sys.stderr)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--alone", action="store_true", help="run netmev only")
    parser.add_argument("--limit", type=float, default=300, help="seconds for one fit (300)")
    parser.add_argument("--install", action="store_true", help="install the peers, and stop")
    parser.add_argument("--runs", type=int, default=7, help="the most for a quick fit (7)")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}: choose from {', '.join(CASES)}")
    if options.install:
        install()
        return 0

    print(machine())
    columns = "Seconds", "Times netmev's", "Peak MB", "MB beyond imports", "Log-likelihood"
    print_row("Case", "Package", *columns, heading=True)
    results = {}
    for case in map(CASES.get, options.cases or CASES):
        runs = results[case.title] = []
        for result in runs_of(case, options.limit, options.alone, max(1, options.runs)):
            runs.append(result)
            print_row(case.title if len(runs) == 1 else "", result.label, *cells(result, runs[0]))
    versions = {", ".join(each.versions): None for runs in results.values() for each in runs}
    print("\n" + "\n".join(f"- {line}" for line in versions if line))
    if any(
        runs[0].failure or not runs[0].seconds or each.disagrees(runs[0])
        for runs in results.values()
        for each in runs
    ):
        return 1
    if not options.cases and not options.alone:
        plot(results, Path(__file__).parents[2] / "docs/peers.png")
        print("\n![Time and memory beside each peer](peers.png)")
    return 0


if __name__ == "__main__":
    sys.exit(main())
