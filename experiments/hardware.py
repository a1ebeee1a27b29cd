"""The tables of docs/benchmarks/devices.md. Finished runs are kept, so an interrupted study goes on.

python -m experiments.hardware STUDY... [--molecules h4] [--devices marrakesh] [--budgets 1e8] [--seeds 5]
"""

import argparse
import time
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import qvqa
from experiments.noise import true_energies
from experiments.records import OUTPUT, print_table, recorded
from qvqa.backends.factory import open_backend
from qvqa.chemistry import build_system
from qvqa.variational.circuit import Trial
from qvqa.variational.queries import Expectation

ACCURACY = [
    "Molecule",
    "Device",
    "Shots",
    "All within 1.6 mHa",
    "Worst error: median, largest",
    "Of it, the angles'",
    "Error bar",
    "Covered",
    "Two-qubit gates",
    "Jobs",
    "Device minutes",
    "CPU seconds",
]


def config_of(molecule: str, options: argparse.Namespace, *keys: str) -> qvqa.Config:
    return qvqa.load_config(molecule, ["states.count=3", *keys, *options.overrides])


def measure(config: qvqa.Config) -> dict[str, Any]:
    """One run, with energies in mHa above the exact ones. `true` are the noiseless ones of its angles."""
    start = time.process_time()
    result = qvqa.run(config)
    seconds, exact = time.process_time() - start, np.array([state.exact_energy for state in result.states])
    return {
        "errors": list(1e3 * ([state.energy for state in result.states] - exact)),
        "true": list(1e3 * (true_energies(build_system(config), result) - exact)),
        "stds": [1e3 * state.energy_std for state in result.states],
        "gates": max(state.two_qubit_gates or 0 for state in result.states),
        "jobs": result.evaluations.batches,
        "minutes": result.evaluations.minutes,
        "seconds": seconds,
        "warnings": result.warnings,
    }


def runs(options: argparse.Namespace, molecule: str, *keys: str) -> list[dict[str, Any]]:
    name = "-".join([Path(molecule).stem, *(key.partition("=")[2] for key in (*keys, *options.overrides))])
    return [
        recorded(
            options.output / f"{name}-{seed}.json",
            partial(measure, config_of(molecule, options, *keys, f"method.seed={seed}")),
        )
        for seed in range(options.seeds)
    ]


def accuracy_row(
    options: argparse.Namespace, kind: str, molecule: str, device: str, budget: float
) -> list[object]:
    keys = [f"backend.kind={kind}", f"backend.device={device}", f"backend.max_shots={int(budget)}"]
    found = runs(options, molecule, *keys, "backend.resilience_level=2")
    worst, true, std, gates, jobs, minutes, seconds = (
        np.array([np.max(np.abs(run[key])) for run in found])
        for key in ("errors", "true", "stds", "gates", "jobs", "minutes", "seconds")
    )
    covered = [abs(np.subtract(run["errors"], run["true"])) < 2 * np.array(run["stds"]) for run in found]
    return [
        *(f"`{molecule}`", device, f"{budget:.2g}", f"{sum(worst < 1.6)} of {len(worst)}"),
        f"{np.median(worst):.1f}, {worst.max():.1f}",
        *(f"{np.median(column):.1f}" for column in (true, std)),
        f"{np.sum(covered)} of {np.size(covered)}",
        *(int(column.max().round()) for column in (gates, jobs, minutes, seconds)),
    ]


def accuracy(options: argparse.Namespace) -> None:
    """Whole runs on Aer with a device's noise, at level 2."""
    cases = product(options.molecules, options.devices, options.budgets)
    print_table(ACCURACY, (accuracy_row(options, "aer", *case) for case in cases))


def ibm(options: argparse.Namespace) -> None:
    """Likewise through the code for real devices, with a stand-in for the service."""
    from experiments.ibm_service import Service

    def rows() -> Iterator[list[object]]:
        for molecule, device, budget in product(options.molecules, options.devices, options.budgets):
            with Service(device).installed() as service:
                yield accuracy_row(options, "ibm", molecule, service.device.name, budget)

    print_table(ACCURACY, rows())


def bias(options: argparse.Namespace) -> None:
    """What each level leaves of the device's bias in a noiseless run's states, and what it states."""

    def rows() -> Iterator[list[object]]:
        for molecule in options.molecules:
            config = config_of(molecule, options)
            system, states = build_system(config), qvqa.run(config).states
            queries = [Expectation(Trial(s.ansatz, np.array(s.parameters)), mitigated=True) for s in states]
            for device in options.devices:
                row: list[object] = [f"`{molecule}`", device]
                for level in range(3):
                    keys = ["kind=aer", f"device={device}", f"resilience_level={level}", f"shots={10**12}"]
                    noisy = config_of(molecule, options, *(f"backend.{key}" for key in keys))
                    found = open_backend(system, noisy).measure(queries)
                    worst = max(
                        abs(own.value - state.energy) for own, state in zip(found, states, strict=True)
                    )
                    row.append(f"{1e3 * worst:.1f} ({1e3 * max(own.bias for own in found):.1f})")
                yield row

    print_table(["Molecule", "Device", "Level 0", "Level 1", "Level 2"], rows())


def main(arguments: list[str] | None = None) -> None:
    studies = {study.__name__: study for study in (accuracy, ibm, bias)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--molecules", nargs="+", default=["h4", "h4-chain", "lih"])
    parser.add_argument("--devices", nargs="+", default=["marrakesh"])
    parser.add_argument("--budgets", type=float, nargs="+", default=[1.7e6, 1e8])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--set", action="append", default=[], dest="overrides")
    parser.add_argument("--output", type=Path, default=OUTPUT / "hardware")
    options = parser.parse_args(arguments)
    for name in options.studies:
        studies[name](options)


if __name__ == "__main__":
    main()
