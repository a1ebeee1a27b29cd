"""Fills the [method] keys that the user left open, and checks those that depend on the problem."""

from itertools import pairwise
from typing import Any

from qvqa.config import Config
from qvqa.errors import InputError
from qvqa.variational.queries import Backend


def with_preset(config: Config, backend: Backend) -> Config:
    _check(config, backend)
    defaults = _paper(config) if config.method.preset == "paper" else _auto(config, backend)
    chosen = {key: value for key, value in defaults.items() if getattr(config.method, key) is None}
    return config.model_copy(update={"method": config.method.model_copy(update=chosen)})


def _auto(config: Config, backend: Backend) -> dict[str, Any]:
    return {
        "spatial_symmetry": True,
        "spin_symmetry": config.method.ansatz == "uccsd",
        "spare_margin": 0.01,
        "schedule": "sequential" if config.method.weights is None else "joint",
        "start": "zero",
        "radius": 0.25 if backend.noisy else 0.1,
    }


def _paper(config: Config) -> dict[str, Any]:
    is_h2 = config.molecule is not None and [g.numbers for g in config.geometries()[:1]] == [(1, 1)]
    return {
        "repetitions": 3,
        "weights": tuple(float(i) for i in range(1, config.states.count + 1)),
        "penalty": 12.0 if is_h2 else 30.0,
        "spin_penalty": 0.0 if config.states.multiplicity is None else 1.0,
        "schedule": "joint",
        "start": "random",
        "radius": 1.0,
    }


def _check(config: Config, backend: Backend) -> None:
    method, count = config.method, config.states.count
    if config.states.by_irrep and (method.preset == "paper" or method.spatial_symmetry is False):
        raise InputError('states.symmetry needs method.preset = "auto", with method.spatial_symmetry left on')
    for key in ("weights", "references"):
        if (given := getattr(method, key)) is not None and len(given) != count:
            raise InputError(f"method.{key} has {len(given)} entries, but states.count is {count}")
    if method.weights is not None:
        if len(set(method.weights)) < count:
            raise InputError("method.weights must all differ: states of equal weight mix freely")
        if method.preset == "auto" and any(a < b for a, b in pairwise(method.weights)):
            raise InputError(
                'method.weights must descend under preset = "auto": the first is the lowest state\'s'
            )
    for first, second, _ in method.pair_penalties:
        if first == second or (method.preset == "paper" and max(first, second) >= count):
            raise InputError(
                f"method.pair_penalties: {first} and {second} are not two states' labels, counted from 0"
            )
    if method.overlap == "signed" and not backend.signed_overlaps:
        raise InputError(
            'method.overlap = "signed" needs a backend that gives signs, such as "exact" without shots'
        )
    if method.optimizer == "gradient" and not hasattr(backend, "gradient"):
        raise InputError(
            'method.optimizer = "gradient" needs backend.kind = "exact" without shots: only the built-in '
            "simulator has analytic gradients. Choose another optimizer for this backend."
        )
    if method.schedule == "sequential" and (method.preset == "paper" or method.weights is not None):
        raise InputError('method.schedule = "sequential" needs preset = "auto" and no method.weights')
    if method.ansatz == "qubit" and method.preset == "paper":
        raise InputError('method.ansatz = "qubit" needs preset = "auto": the paper\'s circuits are UCCSD')
    if method.ansatz == "qubit" and method.spin_symmetry:
        raise InputError(
            'method.spin_symmetry needs ansatz = "uccsd": qubit excitations do not keep the spin'
        )
    if method.preset == "paper":
        for key in ("spatial_symmetry", "spin_symmetry", "spare_margin"):
            if getattr(method, key):
                raise InputError(
                    f'method.{key} has no effect under preset = "paper"; remove it or use "auto"'
                )
