"""Optimised orbitals and NEVPT2 from the shipped configs, beside QUEST's values and PySCF's own CASSCF."""

import argparse
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from pyscf import mcscf

import qvqa
from experiments.records import OUTPUT, print_table, recorded
from qvqa.chemistry.build import build_solution
from qvqa.result import EV_PER_HARTREE

# Excitation energies in eV, CASSCF and SC-NEVPT2: the QUEST database (Loos and co-workers), CC BY-SA 4.0.
QUEST = {"beh-quest": (2.585, 2.512), "c2-quest": (2.487, 2.144)}
BENZENE = "benzene-pi"


def measure(name: str) -> dict[str, Any]:
    folder, started = OUTPUT / "spectra" / name, time.process_time()
    result = qvqa.run(name, out=folder, resume=folder.exists())
    return {
        "states": [s.model_dump(include={"symmetry", "energy", "corrected_energy"}) for s in result.states],
        "cost": [result.converged, len(list((folder / "steps").iterdir())), result.evaluations.total],
        "seconds": time.process_time() - started,
    }


def pyscf_casscf(name: str) -> dict[str, Any]:
    """With PySCF's own FCI, from the same Hartree-Fock orbitals."""
    config = qvqa.load_config(name)
    solution, count = build_solution(config), config.states.count
    system = solution.system
    casscf = mcscf.mc1step.CASSCF(solution.field, system.n_orbitals, (system.n_alpha, system.n_beta))
    casscf.state_average_([1 / count] * count).kernel(solution.coefficients)
    assert casscf.converged
    return {"energies": np.asarray(casscf.e_states).tolist()}


def quest_rows(runs: dict[str, Any]) -> Iterator[list[str]]:
    for name in (name for name in runs if name in QUEST):
        ground, *excited = runs[name]["states"]
        for state in excited:
            ours = [(state[key] - ground[key]) * EV_PER_HARTREE for key in ("energy", "corrected_energy")]
            pairs = zip(QUEST[name], ours, strict=True)
            yield [name, state["symmetry"], *(f"{value:.3f}" for pair in pairs for value in pair)]


def benzene_rows(run: dict[str, Any]) -> Iterator[list[str]]:
    reference = recorded(OUTPUT / "spectra" / "benzene-pyscf.json", partial(pyscf_casscf, BENZENE))
    for state, own in zip(run["states"], reference["energies"], strict=True):
        energy = state["energy"]
        yield [state["symmetry"], f"{own:.6f}", f"{energy:.6f}", f"{1e3 * (energy - own):+.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*QUEST, BENZENE], help="of shipped configs")
    names = parser.parse_args().names
    runs = {name: recorded(OUTPUT / "spectra" / f"{name}.json", partial(measure, name)) for name in names}
    print_table(["Config", "State", "CASSCF: QUEST", "qvqa", "NEVPT2: QUEST", "qvqa"], quest_rows(runs))
    if BENZENE in runs:
        print()
        print_table(["State", "PySCF (Ha)", "qvqa (Ha)", "Difference (mHa)"], benzene_rows(runs[BENZENE]))
    print()
    costs = (
        [name, str(run["cost"][0]), *run["cost"][1:], round(run["seconds"])] for name, run in runs.items()
    )
    print_table(["Config", "Converged", "Orbital steps", "Evaluations", "CPU seconds"], costs)


if __name__ == "__main__":
    main()
