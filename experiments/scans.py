"""Accuracy and evaluations of the shipped scans, with warm starts and without.

python -m experiments.scans [EXAMPLE ...] [--docs docs]

With --docs it rewrites the table in benchmarks/scans.md, and the pictures of scans.md and command-line.md.
"""

import argparse
import re
import shutil
import tempfile
from pathlib import Path

import qvqa
from qvqa import ScanResult
from qvqa.report.pictures import draw_result, draw_scan

EXAMPLES = ["h2-curve", "h4-to-square", "water-bend"]
PICTURED_RUN = "lih"
HEADER = """\
| Scan | Points | Worst error, warm / cold (mHa) | Evaluations, warm | Cold | Ratio |
|---|---|---|---|---|---|
"""


def worst_error(result: ScanResult) -> float:
    """In mHa, over every state of every point. A point that did not converge makes it infinite."""
    if not result.converged:
        return float("inf")
    return 1e3 * max(abs(s.energy - s.exact_energy) for point in result.points for s in point.states)


def table_row(name: str, warm: ScanResult, cold: ScanResult) -> str:
    counts = warm.evaluations.total, cold.evaluations.total
    return (
        f"| `{name}` | {len(warm.points)} | {worst_error(warm):.3f} / {worst_error(cold):.3f} "
        f"| {counts[0]:,} | {counts[1]:,} | {counts[0] / counts[1]:.2f} |\n"
    )


def update_docs(docs: Path, rows: list[str], scans: dict[str, ScanResult]) -> None:
    page, figures = docs / "benchmarks" / "scans.md", docs / "figures"
    before, after = page.read_text(encoding="utf-8").split(HEADER)
    page.write_text(before + HEADER + "".join(rows) + re.sub(r"\A(\|.*\n)*", "", after), encoding="utf-8")
    figures.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name, scan in scans.items():
            shutil.copyfile(draw_scan(scan, Path(scratch)), figures / f"scan-{Path(name).stem}.png")
        for picture in draw_result(qvqa.run(PICTURED_RUN), Path(scratch)):
            shutil.copyfile(picture, figures / f"{PICTURED_RUN}-{picture.name}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=EXAMPLES)
    parser.add_argument("--set", action="append", default=[], dest="overrides")
    parser.add_argument("--docs", type=Path, help="the manual's folder")
    options = parser.parse_args(arguments)
    print(HEADER, end="")
    rows, scans = [], {}
    for name in options.examples:
        scans[name] = qvqa.scan(qvqa.load_config(name, options.overrides))
        cold = qvqa.scan(qvqa.load_config(name, [*options.overrides, "scan.warm_start=false"]))
        rows.append(table_row(name, scans[name], cold))
        print(rows[-1], end="", flush=True)
    if options.docs:
        update_docs(options.docs, rows, scans)


if __name__ == "__main__":
    main()
