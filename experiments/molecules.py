"""The default method on sets of molecules, each run in a process of its own so that its memory can be read.

python -m experiments.molecules {cases,unseen,chains} [NAME ...]
"""

import argparse
import resource
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import qvqa
from experiments.records import OUTPUT, print_table, recorded

HERE = Path(__file__).parent
HEADER = [
    "Molecule",
    "Qubits",
    "States",
    "Angles",
    "Evaluations",
    "CPU s",
    "Peak MB",
    "Worst error (mHa)",
    "Converged",
]


def configs(group: str) -> dict[str, Any]:
    if group == "cases":
        return {path.stem: path for path in sorted(HERE.parent.glob("tests/cases/*.toml"))}
    return tomllib.loads((HERE / "molecules.toml").read_text())[group]


def measure(config: Any) -> dict[str, Any]:
    qvqa.run("h2")  # loads the libraries and the compiled kernels before anything is timed
    started = time.process_time()
    result = qvqa.run(config)
    return {
        "qubits": 2 * result.states[0].ansatz.n_orbitals,
        "states": " ".join(state.symmetry for state in result.states),
        "angles": sum(len(state.parameters) for state in result.states),
        "evaluations": result.evaluations.total,
        "seconds": f"{time.process_time() - started:.1f}",
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "error": f"{1e3 * max(abs(state.energy - state.exact_energy) for state in result.states):.2f}",
        "converged": "yes" if result.converged else "no",
    }


def measure_apart(config: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, config).result()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=["cases", "unseen", "chains"])
    parser.add_argument("names", nargs="*", help="only these molecules")
    parser.add_argument("--output", type=Path, default=OUTPUT / "molecules")
    options = parser.parse_args(arguments)
    rows = (
        [name, *recorded(options.output / f"{name}.json", partial(measure_apart, config)).values()]
        for name, config in configs(options.group).items()
        if name in options.names or not options.names
    )
    print_table(HEADER, rows)


if __name__ == "__main__":
    main()
