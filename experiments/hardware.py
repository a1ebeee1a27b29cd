"""The tables of docs/hardware.md, and the coverage in docs/noise.md.

python -m experiments.hardware [mappings] [aer] [coverage] [resilience] [--seeds N] [--set section.key=value]
"""

import argparse

import numpy as np

from experiments.noise import true_energies
from qvqa.config import load_config
from qvqa.cost import estimate
from qvqa.running import run

MAPPINGS = ["jordan-wigner", "bravyi-kitaev", "parity", "tapered"]


def runs(seeds, overrides, molecule="h2"):
    return [run(load_config(molecule, [*overrides, f"method.seed={seed}"])) for seed in range(seeds)]


def errors(results):
    """In mHa, by seed and state."""
    return 1e3 * np.array([[state.energy - state.exact_energy for state in r.states] for r in results])


def spending(results):
    shots, jobs = (max(getattr(r.evaluations, name) for r in results) for name in ("shots", "batches"))
    return f"{shots:,} | {jobs} | {sum(result.converged for result in results)} of {len(results)}"


def mappings(_, overrides):
    print(f"| Molecule | {' | '.join(MAPPINGS)} |\n|---|---|---|---|---|")
    for molecule in ("h2", "h3", "h4", "lih"):
        device = ["backend.kind=fake", "backend.device=fake_torino", *overrides]
        costs = [estimate(load_config(molecule, [*device, f"backend.mapping={m}"])) for m in MAPPINGS]
        cells = [f"{cost.qubits} / {cost.two_qubit_gates:,} / {cost.fidelity:.0%}" for cost in costs]
        print(f"| `{molecule}` | {' | '.join(cells)} |", flush=True)


def aer(seeds, overrides):
    results = runs(seeds or 10, ["backend.kind=aer", "backend.shots=4096", *overrides])
    worst = abs(errors(results)).max(axis=1)
    print(
        "| Within 1.6 mHa | Worst error (mHa) | Most shots | Most jobs | Converged |\n|---|---|---|---|---|"
    )
    print(f"| {sum(worst < 1.6)} of {len(worst)} | {worst.max():.2f} | {spending(results)} |")


def coverage(seeds, overrides):
    """How often two standard errors cover the noiseless energy of the returned angles."""
    print("| Molecule | Seeds | Covered, by state |\n|---|---|---|")
    for molecule in ("h2", "h4-chain"):
        results = runs(seeds or 50, ["backend.shots=4096", *overrides], molecule)
        config, covered = load_config(molecule, overrides), []
        for result in results:
            pairs = zip(result.states, true_energies(config, result), strict=True)
            covered.append([abs(state.energy - true) < 2 * state.energy_std for state, true in pairs])
        print(
            f"| `{molecule}` | {len(results)} | {', '.join(map(str, np.sum(covered, axis=0)))} |", flush=True
        )


def resilience(seeds, overrides):
    print("| Level | Mean error of each state (mHa) | Worst | Largest standard error | Most shots ", end="")
    print("| Most jobs | Converged |\n|---|---|---|---|---|---|---|")
    for level in range(3):
        results = runs(seeds or 3, ["backend.kind=fake", f"backend.resilience_level={level}", *overrides])
        found, std = errors(results), max(state.energy_std for result in results for state in result.states)
        means = ", ".join(f"{mean:+.1f}" for mean in found.mean(axis=0))
        print(
            f"| {level} | {means} | {abs(found).max():.1f} | {1e3 * std:.1f} | {spending(results)} |",
            flush=True,
        )


def main(arguments=None):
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
