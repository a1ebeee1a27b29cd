"""The default method on sets of molecules. Errors are against PySCF's FCI on each run's own integrals.

python -m experiments.molecules {cases,unseen,chains,hard,random} [NAME ...] [--set SECTION.KEY=VALUE]
"""

import argparse
import csv
import resource
import statistics
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import qvqa
from experiments.generated import generated
from experiments.records import OUTPUT, print_table, recorded

HERE = Path(__file__).parent
HELD_OUT_SEEDS = range(2000, 2100)  # the method was developed on seeds below 2000
COLUMNS = {
    "qubits": "Qubits",
    "states": "States",
    "gates": "Most CNOTs",
    "evaluations": "Evaluations",
    "seconds": "CPU s",
    "start": "Classical start's error (mHa)",
    "error": "Error (mHa)",
    "converged": "Converged",
}


def configs(group: str) -> dict[str, Any]:
    if group == "random":
        return {f"{seed}-{family}": config for seed in HELD_OUT_SEEDS for family, config in [generated(seed)]}
    if folder := {"cases": HERE.parent / "tests" / "cases", "hard": HERE / "hard"}.get(group):
        return {path.stem: path for path in sorted(folder.glob("*.toml"))}
    return tomllib.loads((HERE / "molecules.toml").read_text())[group]


def measure(config: Any, overrides: list[str]) -> dict[str, Any]:
    started = time.process_time()
    result = qvqa.run(qvqa.load_config(config, overrides))
    seconds, states = time.process_time() - started, result.states
    return {
        "qubits": 2 * states[0].ansatz.n_orbitals,
        "states": " ".join(state.symmetry for state in states),
        "gates": max(state.two_qubit_gates for state in states),
        "evaluations": result.evaluations.total,
        "seconds": round(seconds, 1),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "start": round(1e3 * max(abs(state.classical_estimate - state.exact_energy) for state in states), 1),
        "error": round(1e3 * max(abs(state.energy - state.exact_energy) for state in states), 2),
        "converged": "yes" if result.converged else "no",
    }


def measure_apart(config: Any, overrides: list[str]) -> dict[str, Any]:
    """In a process of its own, so that its memory can be read."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(measure, "h4", []).result()  # loads the libraries before anything is timed
        return pool.submit(measure, config, overrides).result()


def summarise(found: dict[str, dict[str, Any]]) -> None:
    rows = found.values()
    print(f"\nConverged: {sum(row['converged'] == 'yes' for row in rows)} of {len(rows)}.")
    for column in ("start", "error"):
        errors = [row[column] for row in rows]
        print(f"{COLUMNS[column]}: {sum(error <= 1.6 for error in errors)} within 1.6, worst {max(errors)}.")
    for column in ("evaluations", "seconds"):
        values = [row[column] for row in rows]
        print(f"{COLUMNS[column]}: median {statistics.median(values):,g}, most {max(values):,g}.")
    with (HERE / "hard" / "release.csv").open() as file:
        release = {Path(row["config"]).stem: int(row["evaluations"]) for row in csv.DictReader(file)}
    if ratios := [found[name]["evaluations"] / release[name] for name in found.keys() & release.keys()]:
        print(f"Evaluations over release 0.1's: geometric mean {statistics.geometric_mean(ratios):.2f}.")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=["cases", "unseen", "chains", "hard", "random"])
    parser.add_argument("names", nargs="*", help="only these molecules")
    parser.add_argument("--set", action="append", default=[], dest="overrides")
    parser.add_argument("--output", type=Path, default=OUTPUT / "molecules")
    options = parser.parse_args(arguments)
    is_large = options.group == "chains"
    measured, columns = (
        (measure_apart, COLUMNS | {"megabytes": "Peak MB"}) if is_large else (measure, COLUMNS)
    )
    measure("h4", [])
    found = {
        name: recorded(
            options.output.joinpath(*options.overrides, f"{name}.json"),
            partial(measured, config, options.overrides),
        )
        for name, config in configs(options.group).items()
        if name in options.names or not options.names
    }
    print_table(
        ["Molecule", *columns.values()], ([name, *map(row.get, columns)] for name, row in found.items())
    )
    summarise(found)


if __name__ == "__main__":
    main()
