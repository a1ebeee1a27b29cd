"""`FCISolver`: the method as the active-space solver of PySCF's CASCI and CASSCF."""

import inspect
import warnings
from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np
from pyscf import ao2mo, fci, symm

from qvqa.arrays import Floats
from qvqa.config import Config
from qvqa.config.states import Spin, StatesConfig
from qvqa.counts import NO_EVALUATIONS, Evaluations
from qvqa.errors import InputError
from qvqa.fermions.system import System
from qvqa.interop.integrals import UNRESTRICTED, Arrangement, checked_system, with_pyscf_labels
from qvqa.interop.measured import MeasuredState, measured_states
from qvqa.interop.settings import Settings, check_size, check_wanted, load_settings
from qvqa.result import Result
from qvqa.running import run_system, supplied_primitives

_TOLERANCE = 1e-6  # hartree. Density matrices err by about its root, and orbitals and gradients with them
_NEARBY = 0.25  # the relative change of the integrals up to which the last states are a start
_LINEAR = ("Dooh", "Coov", "SO3")


@dataclass
class _Runs:
    """PySCF copies a solver's attributes when it wraps it, and the copies share this."""

    result: Result | None = None
    evaluations: Evaluations = NO_EVALUATIONS
    last: dict[Any, tuple[Arrangement, Result]] = field(default_factory=dict)  # by what was asked


class FCISolver(fci.direct_spin1.FCISolver):  # type: ignore[misc]
    """A PySCF `fcisolver` whose energies and density matrices are measured on a backend.

    `settings` is a config without the molecule, and the primitives are those of `run`. Each call of `kernel`
    is one run within the settings' budget, which starts from the states of the last. PySCF's `nroots`,
    `spin`, `wfnsym` and `fix_spin_` choose the states, unless the settings name a spin or a symmetry.
    """

    eci: Any
    ci: Any
    _keys = frozenset({"result", "evaluations"})

    def __init__(
        self,
        settings: Settings = None,
        estimator: Any = None,
        *,
        sampler: Any = None,
        pass_manager: Any = None,
    ) -> None:
        super().__init__()
        self._supplied = supplied_primitives(estimator, sampler, pass_manager)
        self._config = _with_defaults(load_settings(settings), exact=estimator is None)
        self._runs = _Runs()
        states = self._config.states
        self.nroots = states.count if states.count_given else 1

    @property
    def result(self) -> Result | None:
        """That of the last run."""
        return self._runs.result

    @property
    def evaluations(self) -> Evaluations:
        """Of all its runs."""
        return self._runs.evaluations

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **asked: Any
    ) -> tuple[Any, Any]:
        """The energy and the state, or several of each. The start is the solver's last states, not `ci0`."""
        electrons = fci.addons._unpack_nelec(nelec, self.spin)
        check_size(norb, electrons, self._config, self._supplied, "Use a smaller active space.")
        if np.ndim(h1e) != 2:
            raise InputError(f"problem: {UNRESTRICTED} Use mcscf.CASCI or CASSCF.")
        two_body = eri if np.iscomplexobj(eri) else ao2mo.restore(1, np.asarray(eri), norb)
        given = checked_system(h1e, np.reshape(two_body, (norb,) * 4), ecore, electrons)
        orbsym, group = _first(asked.get("orbsym"), self.orbsym), self._point_group()
        given = given if orbsym is None else with_pyscf_labels(given, orbsym, group)
        states = self._states(given, asked, group)
        arranged, result = self._run(given, self._config.model_copy(update={"states": states}))
        found = measured_states(result, arranged, electrons)
        self.norb, self.nelec, self.converged = norb, nelec, result.converged
        energies = np.array([state.energy for state in result.states])
        self.eci, self.ci = (float(energies[0]), found[0]) if len(found) == 1 else (energies, found)
        return self.eci, self.ci

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **_: Any
    ) -> tuple[Any, Any]:
        """The last states as they are, so that CASSCF's micro-iterations measure nothing."""
        if isinstance(self.ci, list):
            return np.array([state.energy(h1e, eri, ecore) for state in self.ci]), self.ci
        return self.ci.energy(h1e, eri, ecore), self.ci

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> Floats:
        return MeasuredState.of(fcivec, norb, nelec).density(1)

    def make_rdm1s(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Floats, Floats]:
        return MeasuredState.of(fcivec, norb, nelec).densities_by_spin()

    def make_rdm12(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> tuple[Floats, Floats]:
        state = MeasuredState.of(fcivec, norb, nelec)
        return state.density(1), state.density(2)

    def make_rdm2(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **__: Any) -> Floats:
        return MeasuredState.of(fcivec, norb, nelec).density(2)

    def spin_square(self, fcivec: Any, norb: int, nelec: Any) -> tuple[float, float]:
        state = MeasuredState.of(fcivec, norb, nelec)
        return state.s_squared, 2 * state.spin + 1

    def transform_ci_for_orbital_rotation(self, fcivec: Any, norb: int, nelec: Any, u: Floats) -> Any:
        return MeasuredState.of(fcivec, norb, nelec).rotated(u)

    def contract_2e(self, *_: Any, **__: Any) -> None:
        raise InputError(
            "qvqa.FCISolver does not apply the Hamiltonian to a CI vector, which second-order CASSCF and the "
            "gradient of one state in an average need. Use kernel() or mc2step(), and state_specific_."
        )

    def _run(self, given: System, config: Config) -> tuple[Arrangement, Result]:
        runs = self._runs
        key = (given.n_alpha, given.n_beta, given.orbital_irreps.tobytes(), config.states.model_dump_json())
        arranged, previous = _warm_start(given, *runs.last[key]) if key in runs.last else (None, None)
        arranged = arranged or Arrangement.of(given)
        check_wanted(arranged.system, config)
        result = run_system(arranged.system, config, supplied=self._supplied, previous=previous)
        runs.result = result.model_copy(update={"notes": [*result.notes, *arranged.notes]})
        runs.evaluations += result.evaluations
        runs.last[key] = arranged, result
        for warning in result.warnings:
            warnings.warn(warning, RuntimeWarning, stacklevel=3)
        return arranged, result

    def _states(self, system: System, asked: dict[str, Any], group: str | None) -> StatesConfig:
        own, count = self._config.states, int(_first(asked.get("nroots"), self.nroots))
        if isinstance(own.symmetry, dict) and own.count != count:
            raise InputError(f"states.symmetry asks for {own.count} states, but PySCF for {count}.")
        wfnsym = _first(asked.get("wfnsym"), self.wfnsym)
        symmetry = own.symmetry or (None if wfnsym is None else _irrep_name(wfnsym, system, group))
        if group in _LINEAR and count > 1 and symmetry and not own.symmetry:
            warnings.warn(
                f"qvqa works in {system.point_group}, whose {symmetry} also holds {group} states of higher "
                f'angular momentum. Build the molecule with symmetry="{system.point_group}" to compare.',
                RuntimeWarning,
                stacklevel=3,
            )
        spin = own.spin if own.spin != "any" else self._fixed_spin(system)
        return StatesConfig(count=count, spin=spin, symmetry=symmetry)

    def _fixed_spin(self, system: System) -> Any:
        if not hasattr(self, "ss_value"):  # which fix_spin_ adds
            return "any"
        least = system.n_alpha - system.n_beta + 1
        multiplicity = least if self.ss_value is None else (1 + 4 * max(self.ss_value, 0)) ** 0.5
        allowed = range(least, len(get_args(Spin)), 2)
        if abs(multiplicity - round(multiplicity)) > 1e-3 or round(multiplicity) not in allowed:
            choices = ", ".join(f"{(m * m - 1) / 4:g}" for m in allowed)
            raise InputError(f"fix_spin_: with these electrons ss, which is S(S + 1), is one of {choices}.")
        return get_args(Spin)[round(multiplicity)]

    def _point_group(self) -> str | None:
        """PySCF hands a solver numbers for the orbitals' irreps and a name for the state's, but no group.

        Its own solvers are made with the molecule. This one finds it on the CASCI object that is calling.
        """
        mol, frame = self.mol, inspect.currentframe()
        while mol is None and frame is not None:
            caller, frame = frame.f_locals.get("self"), frame.f_back
            if {"fcisolver", "mol"} <= getattr(caller, "__dict__", {}).keys():
                mol = vars(caller)["mol"]
        return mol.groupname if mol is not None and mol.symmetry else None


def _first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _with_defaults(config: Config, exact: bool) -> Config:
    if config.method.correction:
        raise InputError("method.correction: with an FCISolver, call PySCF's mrpt.NEVPT on the CASCI object.")
    defaults: dict[str, Any] = {"density_matrices": 2}
    if exact and config.backend.kind == "exact" and config.backend.shots is None:
        defaults["tolerance"] = _TOLERANCE
    unset = {key: value for key, value in defaults.items() if key not in config.method.model_fields_set}
    return config.model_copy(update={"method": config.method.model_copy(update=unset)})


def _irrep_name(wfnsym: Any, system: System, group: str | None) -> str | None:
    """The system's name for the irrep that PySCF asks for."""
    if isinstance(wfnsym, str):
        if group is None:
            raise InputError(f"wfnsym: '{wfnsym}' needs a molecule with symmetry, as the solver's mol.")
        try:
            wfnsym = symm.irrep_name2id(group, wfnsym)
        except (KeyError, RuntimeError, ValueError):
            raise InputError(f"wfnsym: {group} has no irrep '{wfnsym}'.") from None
    if wfnsym >= 10:
        raise InputError(
            f"wfnsym: qvqa works in {system.point_group}, which does not single out that irrep of {group}. "
            f'Build the molecule with symmetry="{system.point_group}", and ask for enough roots.'
        )
    if len(system.irrep_names) == 1 and not wfnsym:
        return None
    if not 0 <= wfnsym < len(system.irrep_names):
        raise InputError(f"wfnsym: the active orbitals have no symmetry with an irrep number {wfnsym}.")
    return system.irrep_names[int(wfnsym)]


def _warm_start(given: System, last: Arrangement, result: Result) -> tuple[Arrangement | None, Result | None]:
    """Neither, where the orbitals are no continuation of the last ones."""
    if (arranged := last.applied_to(given)) is None:
        return None, None
    old, new = last.system, arranged.system
    if np.linalg.norm(new.two_body - old.two_body) > _NEARBY * np.linalg.norm(old.two_body):
        return None, None
    return arranged, result
