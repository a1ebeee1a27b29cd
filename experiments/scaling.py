"""One energy and one gradient at 16, 20 and 24 qubits, beside ffsim and PySCF. Needs the extra `bench`.

python -m experiments.scaling [ATOMS ...]

Each program runs in a process of its own on one thread, so that its peak memory is its own.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from experiments.records import OUTPUT, print_table, recorded

ROUNDS = 100
PATIENCE = 3.0  # seconds, after which no further round starts
ANGLE = 0.02  # as small as a converged state's; ffsim's time grows with it

Tasks = tuple[float, dict[str, Callable[[], object]]]  # the energy of the shared state, and what to time


def built_in(atoms: int, shared: Path) -> Tasks:
    """UCCSD on a hydrogen chain, with an angle for each excitation that keeps the point group."""
    import numpy as np

    from qvqa import load_config
    from qvqa.backends.builtin.exact import ExactBackend
    from qvqa.chemistry import build_system
    from qvqa.fermions import determinants
    from qvqa.fermions.ansatz import Ansatz
    from qvqa.fermions.pools import extended
    from qvqa.method.paper import uccsd_excitations
    from qvqa.variational.circuit import Trial
    from qvqa.variational.derivatives import Penalised
    from qvqa.variational.queries import ENERGY, Expectation

    system = build_system(load_config({"molecule": {"atoms": "; ".join(f"H 0 0 {k}" for k in range(atoms))}}))
    layer = [
        (e,) for e in uccsd_excitations(system) if not determinants.irrep_of(e.source + e.target, system)
    ]
    ansatz = extended(Ansatz(atoms, ((determinants.hartree_fock(system), 1.0),)), layer)
    simulator, rng = ExactBackend(system), np.random.default_rng(0)

    def fresh() -> Trial:
        return Trial(ansatz, ANGLE * rng.normal(size=len(layer)))

    engine, state = simulator.states.prepare(trial := fresh())
    integrals = {"one_body": system.one_body, "two_body": system.two_body, "irreps": system.orbital_irreps}
    np.savez(shared, state=simulator.ci_matrix(trial), **integrals)
    tasks = {
        "H times a state": lambda: engine.observables.apply(ENERGY, state),
        f"energy, {len(layer)} angles": lambda: simulator.measure([Expectation(fresh())]),
        "energy and gradient": lambda: simulator.gradient(Penalised(fresh())),
    }
    return simulator.measure([Expectation(trial)])[0].value - system.constant, tasks


def with_ffsim(atoms: int, shared: Path) -> Tasks:
    """ffsim exponentiates the whole cluster operator, so its UCCSD state is not the built-in one."""
    import ffsim
    import numpy as np

    given, electrons = np.load(shared), (atoms // 2, atoms // 2)
    molecular = ffsim.MolecularHamiltonian(given["one_body"], given["two_body"])
    hamiltonian, state = ffsim.linear_operator(molecular, atoms, electrons), given["state"].ravel() + 0j
    angles = ANGLE * np.random.default_rng(0).normal(
        size=ffsim.UCCSDOpRestrictedReal.n_params(atoms, atoms // 2)
    )

    def energy() -> float:
        cluster = ffsim.UCCSDOpRestrictedReal.from_parameters(angles, norb=atoms, nocc=atoms // 2)
        start = ffsim.hartree_fock_state(atoms, electrons)
        vector = ffsim.apply_unitary(start, cluster, norb=atoms, nelec=electrons)
        return np.vdot(vector, hamiltonian @ vector).real

    tasks = {"H times a state": lambda: hamiltonian @ state, f"energy, {len(angles)} angles": energy}
    return np.vdot(state, hamiltonian @ state).real, tasks


def with_pyscf(atoms: int, shared: Path) -> Tasks:
    """Its product that uses the point group, as ours does, with the link tables made beforehand."""
    import numpy as np
    from pyscf import fci

    given, electrons = dict(np.load(shared)), (atoms // 2, atoms // 2)
    integrals = fci.direct_spin1.absorb_h1e(given["one_body"], given["two_body"], atoms, electrons, 0.5)
    links = [fci.cistring.gen_linkstr_index_trilidx(range(atoms), atoms // 2)] * 2
    arguments = integrals, given["state"], atoms, electrons, links, given["irreps"], 0
    product = partial(fci.direct_spin1_symm.contract_2e, *arguments)
    return float(np.vdot(given["state"], product())), {"H times a state": product}


PROGRAMS = {"built-in": built_in, "ffsim": with_ffsim, "PySCF": with_pyscf}


def cpu_seconds(task: Callable[[], object]) -> float:
    """The median. The first round fills the caches, and counts only if it took all the time."""
    times: list[float] = []
    while len(times) <= ROUNDS and (sum(times[1:]) < PATIENCE and sum(times) < 3 * PATIENCE):
        start = time.process_time()
        task()
        times.append(time.process_time() - start)
    return median(times[1:] or times)


def measure_here(program: str, atoms: str, shared: str) -> None:
    energy, tasks = PROGRAMS[program](int(atoms), Path(shared))
    seconds = {name: cpu_seconds(task) for name, task in tasks.items()}
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(json.dumps({"energy": float(energy), "seconds": seconds, "megabytes": megabytes}))


def measure_apart(program: str, atoms: int, shared: Path) -> dict[str, Any]:
    code = "import sys; from experiments.scaling import measure_here; measure_here(*sys.argv[1:])"
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    command = [sys.executable, "-c", code, program, str(atoms), str(shared)]
    return json.loads(subprocess.check_output(command, env=os.environ | one_thread))


def rows(atoms: int, folder: Path, programs: tuple[str, ...] = tuple(PROGRAMS)) -> list[list[str]]:
    folder.mkdir(parents=True, exist_ok=True)
    found = {
        name: recorded(
            folder / f"{atoms}-{name}.json", partial(measure_apart, name, atoms, folder / f"{atoms}.npz")
        )
        for name in programs
    }
    if any(abs(own["energy"] - found["built-in"]["energy"]) > 1e-9 for own in found.values()):
        raise AssertionError(f"the programs disagree on the energy of H{atoms}")
    return [
        [
            str(2 * atoms),
            name,
            task,
            f"{1e3 * seconds:,.{2 if seconds < 0.01 else 0}f}",
            f"{own['megabytes']:.0f}",
        ]
        for name, own in found.items()
        for task, seconds in own["seconds"].items()
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("atoms", nargs="*", type=int, default=[8, 10, 12], help="even lengths of the chain")
    lines = (row for atoms in parser.parse_args(arguments).atoms for row in rows(atoms, OUTPUT / "scaling"))
    print_table(["Qubits", "Program", "Task", "CPU time (ms)", "Peak memory (MB)"], lines)


if __name__ == "__main__":
    main()
