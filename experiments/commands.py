"""The CPU time and peak memory of whole `qvqa run` commands, beside those of another checkout.

python -m experiments.commands [--beside CHECKOUT] [start] [h8] [h8-gradient] [h10-gradient] [h12-gradient]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from experiments.records import OUTPUT, print_table, recorded

HERE = Path(__file__).parents[1]
LATER_RUNS = 5
GRADIENT = "method.optimizer=gradient"
CHAINS = {  # hydrogen atoms 1 angstrom apart, and the overrides
    "h8": (8, []),
    "h8-gradient": (8, [GRADIENT]),
    "h10-gradient": (10, [GRADIENT]),
    "h12-gradient": (12, [GRADIENT, "states.count=1"]),
}


def command(checkout: Path, source: str, *overrides: str) -> dict[str, Any]:
    """One run on one thread, with the packages of this checkout."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for name in ("PYTHONDONTWRITEBYTECODE", "NUMBA_CACHE_DIR"):
        environment.pop(name, None)
    with tempfile.TemporaryDirectory() as folder:
        line = [
            sys.executable,
            "-m",
            "qvqa",
            "run",
            source,
            "--out",
            folder,
            *(f"--set={o}" for o in overrides),
        ]
        with subprocess.Popen(line, cwd=checkout, env=environment, stdout=subprocess.DEVNULL) as process:
            usage = os.wait4(process.pid, 0)[2]
        result = json.loads(Path(folder, "result.json").read_text())
    return {
        "seconds": usage.ru_utime + usage.ru_stime,
        "megabytes": usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        "converged": result["converged"],
        "errors": [s["exact_energy"] and s["energy"] - s["exact_energy"] for s in result["states"]],
        "angles": [len(state["parameters"]) for state in result["states"]],
        "evaluations": result["evaluations"]["total"],
    }


def start(checkouts: dict[str, Path]) -> dict[str, Any]:
    """`qvqa run h2` in copies that have compiled nothing yet, and then again, in turns."""
    with tempfile.TemporaryDirectory() as folder:
        copies = {name: Path(folder, name) for name in checkouts}
        for name, copy in copies.items():
            for part in ("qvqa", "upoqa", "molecules"):
                shutil.copytree(
                    checkouts[name] / part, copy / part, ignore=shutil.ignore_patterns("__pycache__")
                )
        rounds = [{name: command(copy, "h2") for name, copy in copies.items()} for _ in range(1 + LATER_RUNS)]
    later = {
        name: rounds[-1][name] | {"seconds": median(own[name]["seconds"] for own in rounds[1:])}
        for name in copies
    }
    return {"h2, first run": rounds[0], "h2, later runs": later}


def chain(checkout: Path, atoms: int, overrides: list[str]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "chain.toml")
        config.write_text(f'[molecule]\natoms = "{"; ".join(f"H 0 0 {k}" for k in range(atoms))}"\n')
        return command(checkout, str(config), *overrides)


def study(name: str, checkouts: dict[str, Path]) -> dict[str, Any]:
    """By title, then by checkout."""
    folder = OUTPUT / "commands"
    if name == "start":
        return recorded(folder / f"start-{'-'.join(checkouts)}.json", partial(start, checkouts))
    atoms, overrides = CHAINS[name]
    found = {
        side: recorded(folder / f"{name}-{side}.json", partial(chain, path, atoms, overrides))
        for side, path in checkouts.items()
        if side == "this" or GRADIENT not in overrides
    }
    return {name: found}


def row(title: str, side: str, run: dict[str, Any]) -> list[object]:
    errors = ", ".join("-" if error is None else f"{1e3 * error:z.2f}" for error in run["errors"])
    errors += "" if run["converged"] else " (not converged)"
    angles = ", ".join(map(str, run["angles"]))
    return [title, side, f"{run['seconds']:.1f}", round(run["megabytes"]), run["evaluations"], angles, errors]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["start", *CHAINS])
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="another version's source tree")
    options = parser.parse_args(arguments)
    checkouts = {"this": HERE} | ({"other": options.beside.resolve()} if options.beside else {})
    rows = (
        row(title, side, run)
        for name in options.studies
        for title, runs in study(name, checkouts).items()
        for side, run in runs.items()
    )
    print_table(["Run", "Checkout", "CPU (s)", "Memory (MB)", "Evaluations", "Angles", "Errors (mHa)"], rows)


if __name__ == "__main__":
    main()
