"""Accuracy and evaluations of the shipped scans, with warm starts and without.

python -m experiments.scans [--figures docs/figures] [EXAMPLE ...]
"""

import argparse
import tempfile
from pathlib import Path

from qvqa.config import load_config
from qvqa.report.pictures import draw_scan
from qvqa.scans.record import ScanResult
from qvqa.scans.running import scan

EXAMPLES = ["h2-curve", "h4-to-square", "water-bend"]


def worst_error(result: ScanResult) -> float:
    """In mHa, over every state of every point. A point that did not converge makes it infinite."""
    if not result.converged:
        return float("inf")
    return 1e3 * max(abs(s.energy - s.exact_energy) for point in result.points for s in point.states)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=EXAMPLES)
    parser.add_argument("--set", action="append", default=[], dest="overrides")
    parser.add_argument("--figures", type=Path, help="write each warm scan's plot into this folder")
    options = parser.parse_args(arguments)
    print("| Scan | Points | Worst error, warm / cold (mHa) | Evaluations, warm | Cold | Ratio |")
    print("|---|---|---|---|---|---|")
    for name in options.examples:
        warm = scan(load_config(name, options.overrides))
        cold = scan(load_config(name, [*options.overrides, "scan.warm_start=false"]))
        counts = warm.evaluations.total, cold.evaluations.total
        print(
            f"| `{name}` | {len(warm.points)} | {worst_error(warm):.3f} / {worst_error(cold):.3f} "
            f"| {counts[0]:,} | {counts[1]:,} | {counts[0] / counts[1]:.2f} |",
            flush=True,
        )
        if options.figures:
            with tempfile.TemporaryDirectory() as scratch:
                picture = draw_scan(warm, Path(scratch)).read_bytes()
            (options.figures / f"scan-{Path(name).stem}.png").write_bytes(picture)


if __name__ == "__main__":
    main()
