"""The tables of docs/hardware.md, and the coverage in docs/noise.md.

python -m experiments.hardware [mappings] [aer] [coverage] [resilience] [--seeds N] [--set section.key=value]
"""

import argparse

import numpy as np

from experiments.noise import true_energies
from experiments.records import print_table
from qvqa.chemistry import build_system
from qvqa.config import load_config
from qvqa.cost import estimate
from qvqa.result import Result
from qvqa.running import run

MAPPINGS = ["jordan-wigner", "bravyi-kitaev", "parity", "tapered"]
SPENDING = ["Most shots", "Most jobs", "Converged"]


def runs(seeds: int, overrides: list[str], molecule: str = "h2") -> list[Result]:
    return [run(load_config(molecule, [*overrides, f"method.seed={seed}"])) for seed in range(seeds)]


def errors(results: list[Result]) -> np.ndarray:
    """In mHa, by seed and state."""
    return 1e3 * np.array([[state.energy - state.exact_energy for state in r.states] for r in results])


def spending(results: list[Result]) -> list[object]:
    shots, jobs = (max(getattr(r.evaluations, name) for r in results) for name in ("shots", "batches"))
    return [shots, jobs, f"{sum(result.converged for result in results)} of {len(results)}"]


def mappings(_seeds: int | None, overrides: list[str]) -> None:
    def row(molecule: str) -> list[object]:
        device = ["backend.kind=fake", "backend.device=fake_torino", *overrides]
        costs = [estimate(load_config(molecule, [*device, f"backend.mapping={m}"])) for m in MAPPINGS]
        return [f"`{molecule}`", *(f"{c.qubits} / {c.two_qubit_gates:,} / {c.fidelity:.0%}" for c in costs)]

    print_table(["Molecule", *MAPPINGS], map(row, ("h2", "h3", "h4", "lih")))


def aer(seeds: int | None, overrides: list[str]) -> None:
    results = runs(seeds or 10, ["backend.kind=aer", "backend.shots=4096", *overrides])
    worst = abs(errors(results)).max(axis=1)
    row = [f"{sum(worst < 1.6)} of {len(worst)}", f"{worst.max():.2f}", *spending(results)]
    print_table(["Within 1.6 mHa", "Worst error (mHa)", *SPENDING], [row])


def coverage(seeds: int | None, overrides: list[str]) -> None:
    """How often two standard errors cover the noiseless energy of the returned angles."""

    def row(molecule: str) -> list[object]:
        system, covered = build_system(load_config(molecule, overrides)), []
        for result in runs(seeds or 50, ["backend.shots=4096", *overrides], molecule):
            pairs = zip(result.states, true_energies(system, result), strict=True)
            covered.append([abs(state.energy - true) < 2 * state.energy_std for state, true in pairs])
        return [f"`{molecule}`", len(covered), ", ".join(map(str, np.sum(covered, axis=0)))]

    print_table(["Molecule", "Seeds", "Covered, by state"], map(row, ("h2", "h4-chain")))


def resilience(seeds: int | None, overrides: list[str]) -> None:
    def row(level: int) -> list[object]:
        results = runs(seeds or 3, ["backend.kind=fake", f"backend.resilience_level={level}", *overrides])
        found, std = errors(results), max(state.energy_std for result in results for state in result.states)
        means = ", ".join(f"{mean:+.1f}" for mean in found.mean(axis=0))
        return [level, means, f"{abs(found).max():.1f}", f"{1e3 * std:.1f}", *spending(results)]

    header = ["Level", "Mean error of each state (mHa)", "Worst", "Largest standard error", *SPENDING]
    print_table(header, map(row, range(3)))


def main(arguments: list[str] | None = None) -> None:
    studies = {study.__name__: study for study in (mappings, aer, coverage, resilience)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--set", action="append", default=[], dest="overrides")
    options = parser.parse_args(arguments)
    for name in options.studies:
        print(f"\n{name}\n")
        studies[name](options.seeds, options.overrides)


if __name__ == "__main__":
    main()
