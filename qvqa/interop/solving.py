"""`solve`: a run on a problem that Qiskit Nature or PySCF has set up."""

from pathlib import Path
from typing import Any

import numpy as np
from pyscf import mcscf, scf

from qvqa.config import Config
from qvqa.errors import InputError
from qvqa.interop import casci as from_pyscf
from qvqa.interop import nevpt2
from qvqa.interop.integrals import Arrangement
from qvqa.interop.settings import Settings, check_size, check_wanted, load_settings
from qvqa.result import Result
from qvqa.running import Folder, check_resumable, run_system, supplied_primitives
from qvqa.storage.files import save_result
from qvqa.storage.runs import Watcher

_IGNORED = "The fcisolver's nroots, wfnsym and fixed spin were not read: the settings' [states] chose these."


def solve(
    problem: Any,
    settings: Settings = None,
    estimator: Any = None,
    *,
    sampler: Any = None,
    pass_manager: Any = None,
    out: Folder | None = None,
    resume: bool = False,
    progress: Watcher | None = None,
) -> Result:
    """The lowest states of a Qiskit Nature `ElectronicStructureProblem`, or of a PySCF object.

    A PySCF RHF, ROHF or RKS object stands for all its orbitals, and a CASCI or CASSCF object for its active
    space, with its `mo_coeff` as they are. Energies are total ones. `settings` is a config without the
    molecule: a dict, or a TOML file's path. The other arguments are those of `run`.
    """
    config, supplied = load_settings(settings), supplied_primitives(estimator, sampler, pass_manager)
    check_resumable(out, resume)
    casci = from_pyscf.as_casci(problem) if isinstance(problem, scf.hf.SCF | mcscf.casci.CASBase) else None
    if casci is None:
        arranged = _from_nature(problem, config, supplied)
    else:
        check_size(
            casci.ncas, casci.nelecas, config, supplied, "Pass a smaller active space, as mcscf.CASCI."
        )
        arranged = Arrangement.of(from_pyscf.casci_system(casci))
    check_wanted(arranged.system, config)
    if config.method.correction:
        nevpt2.check_correctable(arranged.system)
    found = run_system(arranged.system, config, supplied=supplied, out=out, resume=resume, progress=progress)
    notes = [*arranged.notes, *[_IGNORED] * (casci is not None and _asks_for_states(casci.fcisolver))]
    result = found.model_copy(update={"notes": list(dict.fromkeys([*found.notes, *notes]))})
    if config.method.correction:
        result = _corrected(result, casci, arranged)
    if out is not None and result != found:
        save_result(Path(out), result)
    return result


def _from_nature(problem: Any, config: Config, supplied: Any) -> Arrangement:
    from qiskit_nature.second_q.problems import ElectronicStructureProblem  # slow, and PySCF's users skip it

    from qvqa.interop.nature import nature_system

    if not isinstance(problem, ElectronicStructureProblem):
        raise InputError(
            "problem must be a Qiskit Nature ElectronicStructureProblem, or a PySCF mean-field or CASCI "
            f"object, but got a {type(problem).__name__}. Run a driver or a mean field first. A config goes "
            "to qvqa.run, and a qubit operator to qvqa.Eigensolver."
        )
    if config.method.correction:
        raise InputError(
            "method.correction: NEVPT2 needs the orbitals outside the active space, which a Qiskit Nature "
            "problem has dropped. Pass a PySCF CASCI object, or use qvqa.run."
        )
    if problem.num_particles is not None:
        remedy = "Apply an ActiveSpaceTransformer."
        check_size(problem.hamiltonian.register_length, problem.num_particles, config, supplied, remedy)
    return Arrangement.of(nature_system(problem))


def _asks_for_states(solver: Any) -> bool:
    has_irrep = getattr(solver, "wfnsym", None) is not None
    return has_irrep or getattr(solver, "nroots", 1) > 1 or hasattr(solver, "ss_value")


def _corrected(result: Result, casci: Any, arranged: Arrangement) -> Result:
    coefficients, irreps = np.array(casci.mo_coeff), from_pyscf.orbital_irreps(casci)
    active = slice(casci.ncore, casci.ncore + casci.ncas)
    coefficients[:, active] = coefficients[:, active] @ arranged.rotation
    irreps[active] = irreps[active][abs(arranged.rotation).argmax(axis=0)]
    return nevpt2.corrected(result, arranged.system, casci._scf, coefficients, irreps)
