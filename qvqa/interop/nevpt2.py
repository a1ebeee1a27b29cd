"""PySCF's strongly contracted NEVPT2 on each state. It reads the simulated circuit, not a measurement."""

from typing import Any

import numpy as np
from pyscf import fci, lib, mcscf, mrpt

from qvqa.arrays import Floats, Integers
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.config.limits import exceeded_limit
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.result import Result, State
from qvqa.variational.circuit import Trial

NOTE = (
    "NEVPT2 needs up to four-particle density matrices. They come from simulating each state's circuit, "
    "not from the backend."
)


def can_simulate(system: System) -> bool:
    return exceeded_limit("exact", False, system.n_orbitals, system.n_alpha, system.n_beta) is None


def check_correctable(system: System) -> None:
    if not can_simulate(system):
        raise InputError(
            f"method.correction: NEVPT2 simulates each state, and {system.n_determinants:,} determinants are "
            "too many for that. Remove it, or use a smaller active space."
        )


def ci_matrices(states: list[State], system: System) -> list[Floats]:
    """Each circuit's simulated amplitudes, in PySCF's layout."""
    simulator = ExactBackend(system)
    return [simulator.ci_matrix(Trial(state.ansatz, np.array(state.parameters))) for state in states]


def corrected(result: Result, system: System, field: Any, coefficients: Floats, irreps: Integers) -> Result:
    """With each `corrected_energy`. The orbitals are the inactive ones, the system's, and the rest."""
    if all(state.corrected_energy is not None for state in result.states):
        return result
    states = []
    for state, matrix in zip(result.states, ci_matrices(result.states, system), strict=True):
        casci = mcscf.CASCI(field, system.n_orbitals, (system.n_alpha, system.n_beta))
        casci.verbose, casci.fcisolver, casci.ci = 0, fci.direct_spin1.FCISolver(), matrix
        # The correction depends a little on how degenerate orbitals mix, which their labels settle.
        casci.mo_coeff = lib.tag_array(coefficients, orbsym=irreps.copy())
        with lib.with_omp_threads(1):
            correction = float(mrpt.NEVPT(casci).kernel())
        states.append(state.model_copy(update={"corrected_energy": state.energy + correction}))
    # A finished run may have been resumed only to add the correction.
    config = result.config | {"method": result.config["method"] | {"correction": "nevpt2"}}
    return result.model_copy(update={"states": states, "notes": [*result.notes, NOTE], "config": config})
