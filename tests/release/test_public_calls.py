"""A program written against release 0.1: every public name, argument, flag and config key of it.

This file passes unchanged at commit cc0de5d. Add to it, but never edit a call to make it pass.
"""

import inspect
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2, StatevectorEstimator
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from scipy import optimize
from typer.testing import CliRunner

import qvqa
import upoqa
from qvqa.cli.commands import app

H2 = {"atoms": "H 0 0 0; H 0 0 0.735"}
ENERGIES = [-1.137306, -0.524616, -0.162753]
CURVE = {"molecule": {"atoms": "H 0 0 0; H 0 0 r"}, "scan": {"variable": "r", "values": [0.735, 0.8]}}
FCIDUMP = """&FCI NORB=2,NELEC=2,MS2=0 &END
0.675710 1 1 1 1
0.664582 1 1 2 2
0.180931 1 2 1 2
0.698574 2 2 2 2
-1.256339 1 1 0 0
-0.471896 2 2 0 0
0.719969 0 0 0 0
"""
FIELDS = {
    "Result": "format_version converged warnings states evaluations overlaps spare_states point_group "
    "history config versions",
    "State": "energy energy_std s_squared parameters ansatz symmetry excitation_energy_ev exact_energy "
    "oscillator_strength leading_determinants label weight spin_penalty layers scales classical_estimate "
    "model_size",
    "ScanResult": "format_version converged warnings variable unit point_group curves points evaluations "
    "config",
    "CostEstimate": "kind device mapping qubits parameters elements two_qubit_gates depth circuits_per_step "
    "shots_per_step max_shots max_jobs fidelity warnings",
}
POSITIONAL = {
    qvqa.run: "config estimator",
    qvqa.build_objective: "config estimator",
    qvqa.load_config: "source overrides",
    qvqa.load_result: "path",
    qvqa.estimate: "config",
    qvqa.scan: "config",
    upoqa.Solver: "x0 coords",
    upoqa.Measurement: "value std",
    upoqa.Request: "element x samples",
    upoqa.minimize: "fun x0 coords maxiter maxfev weights xforms xform_bounds extra_fun npt radius_init "
    "radius_final noise_level seek_global_minimum f_target tr_shape callback disp verbose debug seed",
}
SQUARE = [lambda y: y * y, lambda y: 2 * y, lambda y: 2.0]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_has(thing, names):
    assert [name for name in names.split() if not hasattr(thing, name)] == []


def energies(result):
    return [state.energy for state in result.states]


@pytest.mark.parametrize("function", POSITIONAL, ids=lambda function: function.__name__)
def test_positional_arguments_keep_their_names_and_order(function):
    names = POSITIONAL[function].split()
    assert list(inspect.signature(function).parameters)[: len(names)] == names


def test_a_run_and_its_result():
    moments, config = [], qvqa.load_config(source="h2", overrides=["states.count=4"])
    result = qvqa.run(config=config, estimator=None, out="run", resume=False, progress=moments.append)
    assert (type(config), type(result), type(result.states[0])) == (qvqa.Config, qvqa.Result, qvqa.State)
    assert energies(result)[:3] == pytest.approx(ENERGIES, abs=1e-4)
    assert qvqa.load_result(path="run") == result == qvqa.run(config, out=Path("run"), resume=True)
    assert_has(result, FIELDS["Result"])
    assert_has(state := result.states[0], FIELDS["State"])
    assert_has(result.evaluations, "total worst_element shots batches")
    assert_has(result.overlaps[0], "labels squared std penalty")
    assert_has(state.leading_determinants[0], "occupation coefficient")
    for moment in (moments[0], result.history[0]):
        assert_has(moment, "evaluations worst_element shots stage energies objective")
    ((determinant, coefficient), *_), ((source, target, parameter, factor), *_) = (
        state.ansatz.reference,
        state.ansatz.rotations,
    )
    assert (determinant, coefficient, len(source), len(target), parameter, factor) == (0b0101, 1, 2, 2, 0, 1)
    assert state.circuit().num_qubits == 2 * state.ansatz.n_orbitals == 4


def test_primitives():
    device = AerSimulator(seed_simulator=1)
    config = qvqa.load_config("h2", ["backend.shots=500", "backend.max_shots=50000"])
    others = {
        "sampler": BackendSamplerV2(backend=device),
        "pass_manager": generate_preset_pass_manager(1, device),
    }
    result = qvqa.run(config, BackendEstimatorV2(backend=device), **others)
    assert energies(result) == pytest.approx(ENERGIES, abs=0.05)
    objective = qvqa.build_objective(config=config, estimator=BackendEstimatorV2(backend=device), **others)
    assert objective(objective.x0) == pytest.approx(sum(ENERGIES), abs=0.2)
    assert energies(qvqa.run("h2", StatevectorEstimator())) == pytest.approx(ENERGIES, abs=1e-4)


def test_the_objective():
    objective = qvqa.build_objective("h2")
    assert isinstance(objective, qvqa.Objective)
    parts = {name: getattr(objective, name) for name in ("coords", "weights", "xforms")}
    found = upoqa.minimize(objective.elements, objective.x0, **parts)
    assert list(objective.values(found.x).values()) == pytest.approx(ENERGIES, abs=1e-5)
    assert objective.evaluations.total > 0


def test_errors():
    with pytest.raises(qvqa.InputError, match="no such file") as refusal:
        qvqa.run("nothing")
    objective = qvqa.build_objective(qvqa.load_config("h2", ["method.max_evaluations=1"]))
    with pytest.raises(qvqa.RunError, match="max_evaluations") as failure:
        objective(objective.x0)
    assert (isinstance(refusal.value, ValueError), isinstance(failure.value, RuntimeError)) == (True, True)


def test_a_scan_and_an_estimate():
    so_far = []
    scan = qvqa.scan(
        config=CURVE, out="scan", resume=False, workers=1, scheduler=None, progress=so_far.append
    )
    assert (type(scan), so_far[-1]) == (qvqa.ScanResult, scan)
    assert_has(scan, FIELDS["ScanResult"])
    assert_has(point := scan.points[0], "value status started started_from states evaluations warnings error")
    assert_has(point.states[0], "curve symmetry energy energy_std exact_energy s_squared oscillator_strength")
    assert point.state_on(scan.curves[0]).energy == pytest.approx(ENERGIES[0], abs=1e-4)
    assert_has(cost := qvqa.estimate(config="h2"), FIELDS["CostEstimate"])
    assert (type(cost), cost.qubits) == (qvqa.CostEstimate, 1)


@pytest.mark.parametrize(
    "sections",
    [
        {
            "molecule": {
                "xyz": "h2.xyz",
                "basis": "sto-3g",
                "charge": 0,
                "multiplicity": 1,
                "frozen_core": True,
            }
        },
        {"molecule": {"fcidump": "FCIDUMP", "active_space": {"electrons": 2, "orbitals": 2}}},
        {"molecule": {"atoms": [["H", 0, 0, 0], ("H", (0, 0, 1.388949))], "unit": "bohr"}},
        {"states": {"count": 3, "spin": "any"}, "method": {"preset": "auto", "tolerance": 1e-5, "seed": 2}},
        {"method": {"preset": "paper", "repetitions": 2, "penalty": 12, "pair_penalties": [[0, 1, 10]]}},
        {"method": {"schedule": "joint", "weights": [3, 2, 1], "overlap": "signed", "spin_penalty": 0.5}},
        {"method": {"schedule": "sequential", "max_layers": 3, "spare_margin": 0.1, "max_evaluations": 999}},
        {"method": {"spatial_symmetry": False, "spin_symmetry": False, "start": "zero", "radius": 0.2}},
        {"method": {"references": [{"20": 1}, {"ab": 1, "ba": 1}, {"ab": 1, "ba": -1}], "start": "random"}},
        *(
            {"method": {"optimizer": name}}
            for name in ("upoqa", "upoqa-single", "l-bfgs-b", "cobyla", "spsa", "newuoa", "fourier")
        ),
        *(
            {"backend": {"kind": "statevector", "mapping": name}}
            for name in ("tapered", "parity", "jordan-wigner", "bravyi-kitaev")
        ),
    ],
    ids=json.dumps,
)
def test_config_keys_give_the_states(sections):
    Path("h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.735\n")
    Path("FCIDUMP").write_text(FCIDUMP)
    assert energies(qvqa.run({"molecule": H2} | sections)) == pytest.approx(ENERGIES, abs=1.6e-3)


@pytest.mark.parametrize(
    "backend",
    [
        {"kind": "exact"},
        {"kind": "statevector"},
        {"kind": "aer", "noise": {"one_qubit": 1e-4, "two_qubit": 1e-3, "readout": 1e-3}},
        {"kind": "fake", "device": "manila", "mode": "job", "resilience_level": 0, "optimization_level": 1},
    ],
    ids=json.dumps,
)
def test_backend_keys_give_the_states_within_their_budget(backend):
    budget = {"shots": 200, "max_shots": 20_000, "max_jobs": 6, "retries": 1}
    result = qvqa.run({"molecule": H2, "backend": backend | budget})
    assert energies(result) == pytest.approx(ENERGIES, abs=0.15)
    assert 0 < result.evaluations.shots <= 20_000


@pytest.mark.parametrize(
    ("section", "keys"),
    [
        *(("backend", {"kind": "ibm", "account": "work", "mode": mode}) for mode in ("batch", "session")),
        *(("states", {"spin": spin}) for spin in ("singlet", "triplet", "quintet", "septet")),
        ("scan", {"variable": "r", "start": 1.0, "stop": 2.0, "points": 3, "warm_start": False}),
    ],
)
def test_the_other_config_keys_load(section, keys):
    molecule = {"atoms": f"N 0 0 0; N 0 0 {keys.get('variable', 1.1)}"}
    loaded = getattr(qvqa.load_config({"molecule": molecule, section: keys}), section)
    assert {key: getattr(loaded, key) for key in keys} == keys


def test_commands_and_flags():
    for line, status, words in [
        ("--version", 0, "qvqa 0."),
        ("--help", 0, "estimate"),
        ("run -h", 0, "--resume"),
        ("examples", 0, "water-bend"),
        ("init", 0, "molecule.toml"),
        ("init mine.toml --example h2", 0, "mine.toml"),
        ("run mine.toml --set states.count=2 --out a --qasm", 0, "state-1.qasm"),
        ("run mine.toml --set states.count=2 --out a --resume", 0, "-0.524616"),
        ("report a --qasm", 0, "-1.137306"),
        ("run h4 --set method.max_evaluations=20", 1, "NOT CONVERGED"),
        ("estimate h2 --set backend.shots=100", 0, "Shot budget"),
        ("scan h2-curve --set scan.points=2 --out b --workers 1", 0, "scan.csv"),
        ("scan h2-curve --set scan.points=2 --out b --resume", 0, "scan.csv"),
        ("scan h2-curve --scheduler nonsense://", 2, "--scheduler"),
    ]:
        run = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert (run.exit_code, words in run.output) == (status, True), (line, run.output)


@pytest.mark.parametrize(
    "name", ["h2", "h2-curve", "h3", "h4", "h4-chain", "h4-to-square", "lih", "n2", "water", "water-bend"]
)
def test_the_examples_keep_their_names(name):
    assert qvqa.load_config(name).states.count > 0


def residual(x, shift=1.0):
    return x[0] + x[-1] - 2 * shift


@pytest.mark.parametrize(
    "options",
    [
        {"maxiter": 500, "maxfev": [400, 400], "npt": {0: 5}, "radius_init": 0.5, "radius_final": 1e-5},
        {"weights": [1, 2], "xform_bounds": (-1e3, 1e3), "f_target": 1e-12, "debug": True, "seed": 1},
        {
            "extra_fun": [
                lambda x: (x[0] - 1) ** 2,
                lambda x: np.array([2 * x[0] - 2, 0]),
                lambda x: np.diag([2.0, 0]),
            ]
        },
        {"noise_level": 1, "seek_global_minimum": True, "maxfev": 150},
        {"tr_shape": "spherical", "algorithm": "paper", "disp": True, "verbose": True},
        {"args": (1.0,), "checkpoint": "run.jsonl"},
    ],
    ids=" ".join,
)
def test_the_optimizers_arguments(options):
    result = upoqa.minimize(fun=[residual] * 2, x0=[0.0, 0.0], coords=[[0, 1], [1]], xforms=SQUARE, **options)
    assert result.x == pytest.approx([1, 1], abs=1e-3)
    assert_has(result, "x fun funs nfev jac hess nit nrun resolution success status message")


def test_the_optimizers_other_ways_in():
    start, coords, seen = [0.0, 0.0], [[0, 1], [1]], []

    def callback(intermediate_result):
        seen.append(intermediate_result.nit)
        intermediate_result.manager.update_weights({0: 2.0})
        intermediate_result.manager.update_xforms({0: SQUARE})

    solver = upoqa.Solver(x0=start, coords=coords, xforms=SQUARE, callback=callback)
    while not solver.done:
        assert all(isinstance(request, upoqa.Request) for request in solver.ask())
        solver.tell([residual(request.x) for request in solver.ask()])
    with ThreadPoolExecutor(2) as pool:
        results = [
            solver.result(),
            upoqa.minimize([residual] * 2, start, coords, xforms=SQUARE, executor=pool),
        ]
    results += [
        upoqa.minimize(
            lambda asked: [residual(r.x) for r in asked], start, coords, xforms=SQUARE, batch=True
        ),
        optimize.minimize(optimize.rosen, start, method=upoqa.minimize, tol=1e-6),
    ]
    assert seen
    assert [result.x for result in results] == [pytest.approx([1, 1], abs=1e-3)] * 4


def test_noisy_elements():
    rng = np.random.default_rng(0)
    result = upoqa.minimize(
        lambda x: upoqa.Measurement(value=-np.cos(x[0] - 1) + 0.01 * rng.normal(), std=0.01),
        [0.0],
        maxfev=500,
        f_tolerance=1e-4,
        frequencies=[[1.0]],
    )
    assert result.x == pytest.approx([1], abs=0.1)
    assert_has(result, "fun_std gap")
