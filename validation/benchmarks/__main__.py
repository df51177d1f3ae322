"""`python -m benchmarks [NAME ...]` prints a Markdown table of the named benchmarks, or all."""

import os
import platform
import sys
from importlib import import_module

from benchmarks.harness import Row

NAMES = (
    "flux",
    "timed",
    "confocal",
    "matrix",
    "operator",
    "solve",
    "commands",
    "scale",
    "kernels",
    "baselines",
    "volume_speed",
    "volume_photons",
    "tal_files",
    "timed_job",
    "dataset",
    "cluster",
    "release",
    "accuracy",
    "false_alarms",
    "error_bars",
    "priors",
)


def markdown(row: Row) -> str:
    mark = " (extrapolated)" if row.extrapolated else ""
    peer = "" if row.peer is None else f"{row.peer_name}: {row.peer:.3g} {row.unit}{mark}"
    ratio = "" if row.peer is None else f"{row.peer / row.ours:,.1f}×{mark}"
    if row.peer and row.yardstick:
        ratio = f"takes {row.ours / row.peer:,.1f} of these{mark}"
    return f"| {row.task} | {row.ours:.4g} {row.unit} | {peer} | {ratio} | {row.note} |"


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark named {', '.join(unknown)}. Choose from: {', '.join(NAMES)}.")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Task | nlossim | Peer | Ratio | Note |\n| --- | --- | --- | --- | --- |")
    for name in names or NAMES:
        print(f"Running {name}...", file=sys.stderr)
        for row in import_module(f"benchmarks.{name}").run():
            print(markdown(row), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
