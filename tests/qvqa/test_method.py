"""Whole runs on the exact simulator, against stored and PySCF's exact energies."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, gto, scf

import qvqa.method
from experiments.generated import generated
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.chemistry import build_system
from qvqa.config import load_config
from qvqa.errors import InputError
from qvqa.method import solve
from qvqa.method.guess import list_candidates
from qvqa.result import Result

CASES = Path(__file__).parents[1] / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())
# What release 0.1 took.
EVALUATION_LIMITS = {
    "h2-bohr-631g": 177,
    "h2-stretched": 63,
    "h2": 22,
    "h3-cation": 51,
    "h3-doublet": 137,
    "h4-chain": 511,
    "h4-rectangle": 631,
    "h4-square-singlets": 431,
    "h4-square": 436,
    "lih": 513,
    "n2-active": 587,
    "water": 1494,
}


class Device:
    """Shows no more of the simulator than a quantum computer would, and counts what it is asked."""

    noisy = signed_overlaps = False

    def __init__(self, system):
        self._measure, self.queries, self.batches = ExactBackend(system).measure, 0, 0

    def shots(self, query):
        return 0

    def measure(self, queries):
        assert not any(getattr(query, "signed", False) for query in queries)
        self.queries += len(queries)
        self.batches += 1
        return self._measure(queries)


@cache
def case_system(name):
    return build_system(load_config(CASES / f"{name}.toml"))


def run_case(name, previous=None, **method):
    config = load_config(CASES / f"{name}.toml")
    config = load_config(config.model_dump() | {"method": method})
    return solve(case_system(name), config, ExactBackend(case_system(name)), previous=previous)


def run_atoms(atoms, count, spin="any", **molecule):
    states = {"count": count, "spin": spin}
    config = load_config({"molecule": {"atoms": atoms, **molecule}, "states": states})
    system = build_system(config)
    return solve(system, config, ExactBackend(system)), system


def assert_right(result, name):
    assert (result.converged, result.warnings) == (True, [])
    assert [s.energy for s in result.states] == pytest.approx(
        [s["energy"] for s in EXPECTED[name]], abs=1.6e-3
    )
    assert [s.s_squared for s in result.states] == pytest.approx(
        [s["s_squared"] for s in EXPECTED[name]], abs=0.01
    )


@pytest.mark.parametrize("name", EXPECTED)
def test_default_method_finds_the_states_from_measurements_alone(name, monkeypatch):
    monkeypatch.setattr(qvqa.method, "annotated", lambda result, *_: result)
    device = Device(case_system(name))
    result = solve(case_system(name), load_config(CASES / f"{name}.toml"), device)
    assert_right(result, name)
    assert (result.evaluations.total, result.evaluations.batches) == (device.queries, device.batches)
    assert result.evaluations.total <= EVALUATION_LIMITS[name]


@pytest.mark.parametrize("seed", range(5))
def test_paper_preset_solves_h2(seed):
    result = run_case("h2", preset="paper", seed=seed)
    assert_right(result, "h2")
    assert [(state.weight, len(state.parameters)) for state in result.states] == [(3, 9), (2, 9), (1, 9)]
    assert [overlap.penalty for overlap in result.overlaps] == [12] * 3


@pytest.mark.parametrize(
    ("atoms", "count", "spin", "molecule"),
    [
        ("H .6 .6 .6; H -.6 -.6 .6; H -.6 .6 -.6; H .6 -.6 -.6", 6, "any", {}),  # degenerate, with a quintet
        ("H 0 0 0; H 1.1 .1 0; H 1.3 1.2 .3; H -.2 1 -.4", 3, "any", {}),  # no symmetry
        ("H 0 0 0; H 0 0 1.2; H 0 0 2.4; H 0 0 3.6", 2, "triplet", {}),
        ("H 0 0 0; H 0 0 1.2; H 0 0 2.4; H 0 0 3.6", 1, "quintet", {}),
        ("H 0 0 0; H 0 0 1; H 0 0 2.1", 2, "quartet", {"basis": "6-31g"}),
        ("H 0 0 0; H 2.29 .43 0; H .42 2.45 0", 4, "any", {"charge": -1}),  # an estimate 0.5 Ha too high
        ("H 0 0 0; H 0 0 0.74", 4, "any", {}),  # every state there is
        ("H 0 0 0; H 0 0 0.74", 1, "any", {"multiplicity": 3}),  # no parameters
        ("He 0 0 0; He 0 0 2", 1, "any", {}),
        ("H 0 0 0", 2, "any", {"basis": "6-31g"}),
    ],
)
def test_awkward_problems_match_fci(atoms, count, spin, molecule):
    result, system = run_atoms(atoms, count, spin, **molecule)
    n, electrons = system.n_orbitals, (system.n_alpha, system.n_beta)
    matrix = fci.direct_spin1.pspace(system.one_body, system.two_body, n, electrons, np=999)[1]
    energies, vectors = np.linalg.eigh(matrix)
    wanted = {"any": None, "triplet": 2.0, "quartet": 3.75, "quintet": 6.0}[spin]
    if wanted is not None:
        energies = [
            e
            for e, v in zip(energies, vectors.T.copy(), strict=True)
            if abs(fci.spin_square(v, n, electrons)[0] - wanted) < 0.1
        ]
    expected = np.array(energies[:count]) + system.constant
    assert result.converged
    assert [state.energy for state in result.states] == pytest.approx(expected, abs=1.6e-3)
    assert [state.exact_energy for state in result.states] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "config",
    [
        {
            "molecule": {"atoms": "N 0 0 0; N 0 0 2.4", "active_space": {"electrons": 6, "orbitals": 6}},
            "states": {"count": 1, "spin": "singlet"},
        },
        {
            "molecule": {"atoms": "N 0 0 0; N 0 0 1.4359", "active_space": {"electrons": 6, "orbitals": 6}},
            "states": {"count": 2},
        },
        *(generated(seed)[1] for seed in (0, 8, 9, 11, 12, 25)),
        generated(1023)[1],  # every slope at the end of its ground state's first circuit is zero
        generated(1063)[1],  # the classical start has one of a degenerate pair 20 mHa too high
    ],
)
def test_stretched_and_random_molecules_are_right(config):
    result = qvqa.run(config)
    assert result.converged
    assert [s.energy for s in result.states] == pytest.approx(
        [s.exact_energy for s in result.states], abs=1.6e-3
    )


def test_a_state_that_stops_above_the_classical_starts_own_is_not_converged(monkeypatch):
    monkeypatch.setattr(qvqa.method, "annotated", lambda result, *_: result)
    monkeypatch.setattr(
        "qvqa.method.adaptive._WORTH_A_LAYER", np.inf
    )  # screening sees nothing, as at a saddle
    stretched = {"atoms": "N 0 0 0; N 0 0 1.5", "active_space": {"electrons": 6, "orbitals": 6}}
    result = qvqa.run(
        {"molecule": stretched, "states": {"count": 1, "spin": "singlet"}, "method": {"max_layers": 1}}
    )
    assert not result.converged
    assert "above a state that the classical start knows" in result.warnings[0]


def test_a_state_on_a_plateau_goes_on_under_a_tighter_tolerance(monkeypatch):
    monkeypatch.setattr("qvqa.method.adaptive._WORTH_A_LAYER", 50)  # at first, no layer seems worth it
    monkeypatch.setattr("qvqa.method.adaptive.interleave", lambda plan, state: None)
    stretched = {"atoms": "N 0 0 0; N 0 0 1.5", "active_space": {"electrons": 6, "orbitals": 6}}
    (state,) = qvqa.run({"molecule": stretched, "states": {"count": 1, "spin": "singlet"}}).states
    assert state.layers > 1


def test_two_states_that_stay_mixed_are_reported_from_their_overlap_alone(monkeypatch):
    monkeypatch.setattr(qvqa.method, "annotated", lambda result, *_: result)
    monkeypatch.setattr("qvqa.method.adaptive._tighten", lambda plan, search: False)
    result = qvqa.run(qvqa.load_config(generated(1023)[1], ["states.count=2", "states.spin=singlet"]))
    assert not result.converged
    assert "still mixed" in result.warnings[0]


def test_a_stationary_point_is_left_even_where_no_layer_seems_worth_adding(monkeypatch):
    monkeypatch.setattr("qvqa.method.adaptive._WORTH_A_LAYER", 20)
    ground = qvqa.run(generated(1023)[1]).states[0]
    assert ground.energy == pytest.approx(ground.exact_energy, abs=1.6e-3)


def test_angles_start_at_zero_on_a_reference_that_is_not_the_answer():
    objective = qvqa.build_objective(CASES / "h4-chain.toml")
    assert not objective.x0.any()
    assert objective.values(objective.x0)[0,] > EXPECTED["h4-chain"][0]["energy"] + 0.03


def test_guard_finds_a_state_that_the_classical_model_ranks_too_high(monkeypatch):
    def misranked(*arguments):
        candidates = list_candidates(*arguments)
        candidates[2] = replace(candidates[2], estimate=candidates[3].estimate + 1e-3)
        return sorted(candidates, key=lambda candidate: candidate.estimate)

    monkeypatch.setattr("qvqa.method.plan.list_candidates", misranked)
    result = run_case("h4-chain")
    assert_right(result, "h4-chain")
    assert result.states[2].label >= 3


@pytest.mark.parametrize("optimizer", ["upoqa-single", "l-bfgs-b", "cobyla", "spsa", "newuoa", "fourier"])
def test_other_optimizers_reach_the_same_states(optimizer):
    assert_right(run_case("h2-bohr-631g", optimizer=optimizer), "h2-bohr-631g")


@pytest.mark.parametrize(
    "optimizer", ["upoqa", "upoqa-single", "l-bfgs-b", "cobyla", "spsa", "newuoa", "fourier"]
)
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_spent_budget_is_kept_and_reported(optimizer, preset):
    result = run_case("h4-square", optimizer=optimizer, preset=preset, max_evaluations=70)
    assert result.evaluations.total <= 70
    assert (len(result.states), result.converged) == (3, False)
    assert "method.max_evaluations" in result.warnings[0]


@pytest.mark.parametrize(
    "method",
    [
        {"schedule": "joint"},
        {"weights": [5, 2, 1], "overlap": "signed"},
        {"spatial_symmetry": False},
        {"spin_symmetry": False},
        {"start": "random", "seed": 3},
        {"optimizer": "fourier"},
    ],
)
def test_choices_can_be_set_and_are_reported(method):
    result = run_case("h4-square", **method)
    assert_right(result, "h4-square")
    assert method.items() <= result.config["method"].items()


def test_given_references_are_used():
    result = run_case("h2", references=[{"20": 1}, {"ab": 1, "ba": 1}, {"ab": 1, "ba": -1}])
    assert_right(result, "h2")
    assert [len(state.ansatz.reference) for state in result.states] == [1, 2, 2]


def test_a_persisting_overlap_raises_its_penalty(monkeypatch):
    monkeypatch.setattr("qvqa.method.penalties._PENALTY_SAFETY", 0.2)
    assert_right(run_case("h4-rectangle"), "h4-rectangle")


@pytest.mark.parametrize(
    ("name", "method", "words"),
    [
        ("h2", {"preset": "paper", "penalty": 0.01}, "not orthogonal"),
        ("h4-rectangle", {"penalty": 0.01}, "not orthogonal"),
        ("h2", {"preset": "paper", "max_evaluations": 20}, "spin-contaminated"),
        ("h4-rectangle", {"max_layers": 1}, "too shallow"),
    ],
)
def test_a_doubtful_run_says_why_and_is_not_converged(name, method, words):
    result = run_case(name, **method)
    assert not result.converged
    assert any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ({"weights": [2, 1]}, "has 2 entries"),
        ({"weights": [1, 1, 2], "preset": "paper"}, "must all differ"),
        ({"weights": [1, 2, 3]}, "must descend"),
        ({"max_evaluations": 2}, "at least 9"),
        ({"references": [{"20": 1}, {"2a": 1}, {"02": 1}]}, "not a determinant"),
        ({"references": [{"20": 1}, {"ab": 1}, {"02": 1}]}, "pure spin"),
        ({"preset": "paper", "spin_symmetry": True}, "no effect"),
        ({"preset": "paper", "pair_penalties": [[0, 3, 1.0]]}, "labels"),
    ],
)
def test_impossible_choices_are_refused(method, words):
    with pytest.raises(InputError, match=words):
        run_case("h2", **method)


def test_a_run_repeats_round_trips_and_warm_starts():
    cold = run_case("h4-chain")
    assert run_case("h4-chain") == cold == Result.model_validate_json(cold.model_dump_json())
    warm = run_case("h4-chain", previous=cold)
    assert_right(warm, "h4-chain")
    assert warm.evaluations.total < 0.6 * cold.evaluations.total


def test_labels_determinants_and_oscillator_strengths_match_pyscf():
    result = run_case("h2")
    molecule = gto.M(atom=[("H", (0, 0, 0)), ("H", (0, 0, 0.735))], verbose=0)
    field = scf.RHF(molecule).run()
    solver = fci.FCI(field)
    energies, roots = solver.kernel(nroots=3)
    dipole = field.mo_coeff.T @ molecule.intor("int1e_r") @ field.mo_coeff
    moment = np.einsum("xpq,pq->x", dipole, solver.trans_rdm1(roots[0], roots[2], 2, 2))
    strength = 2 / 3 * (energies[2] - energies[0]) * moment @ moment
    assert [state.symmetry for state in result.states] == ["1Ag", "3B1u", "1B1u"]
    assert [state.oscillator_strength for state in result.states] == pytest.approx(
        [None, 0, strength], abs=2e-3
    )
    leading = result.states[0].leading_determinants
    assert [term.occupation for term in leading] == ["20", "02"]
    assert [abs(term.coefficient) for term in leading] == pytest.approx(abs(np.diag(roots[0])), abs=2e-3)
