"""The public objective, and the circuits that a result hands out."""

import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Statevector
from qiskit_nature.second_q.drivers import PySCFDriver
from qiskit_nature.second_q.mappers import JordanWignerMapper

import qvqa
import upoqa

H2_ENERGIES = [-1.13730604, -0.52461556, -0.16275316]


def config(name, **method):
    return qvqa.load_config(name).model_dump() | {"method": method}


def test_paper_objective_has_the_papers_elements_and_index_sets():
    objective = qvqa.build_objective(config("h4", preset="paper"))
    own = [set(range(78 * i, 78 * (i + 1))) for i in range(3)]
    assert objective.weights == {(0,): 1, (1,): 2, (2,): 3, (0, 1): 30, (0, 2): 30, (1, 2): 30}
    for key, coords in objective.coords.items():
        assert set(coords) == set().union(*(own[i] for i in key))
    assert -2 * np.pi <= objective.x0.min() < -6 < 6 < objective.x0.max() < 2 * np.pi
    x, elements = objective.x0, objective.elements
    parts = [objective.weights[key] * elements[key](x[coords]) for key, coords in objective.coords.items()]
    assert objective(x) == pytest.approx(sum(parts))
    assert (objective.evaluations.total, objective.evaluations.worst_element) == (12, 2)


def test_symmetry_drops_overlap_elements():
    objective = qvqa.build_objective("h4")
    assert sorted(map(len, objective.coords)) == [1, 1, 1, 2]


@pytest.mark.parametrize("overlap", ["squared", "signed"])
def test_its_parts_go_straight_to_upoqa(overlap):
    objective = qvqa.build_objective(config("h2", preset="paper", overlap=overlap))
    parts = {name: getattr(objective, name) for name in ("coords", "weights", "xforms")}
    found = upoqa.minimize(objective.elements, objective.x0, radius_final=1e-3, seed=0, **parts)
    assert [found.funs[i,] for i in (2, 1, 0)] == pytest.approx(H2_ENERGIES, abs=1.6e-3)
    assert found.fun == pytest.approx(objective(found.x))


def test_an_estimator_gives_the_simulators_values():
    paper = config("h2", preset="paper")
    built_in, estimated = qvqa.build_objective(paper), qvqa.build_objective(paper, StatevectorEstimator())
    assert estimated.values(built_in.x0) == pytest.approx(built_in.values(built_in.x0), abs=1e-10)


def test_wrong_sizes_and_spent_budgets_are_refused():
    objective = qvqa.build_objective(config("h2", preset="paper", max_evaluations=8))
    with pytest.raises(ValueError, match="takes 27 variables"):
        objective(np.zeros(5))
    with pytest.raises(ValueError, match=r"element \(0, 1\) takes 18"):
        objective.elements[0, 1](np.zeros(9))
    objective(objective.x0)
    with pytest.raises(qvqa.RunError, match="max_evaluations"):
        objective(objective.x0)


def test_result_circuits_prepare_the_states_of_natures_own_hamiltonian():
    problem = PySCFDriver("H 0 0 0; H 0 0 0.735").run()
    hamiltonian = JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    energies = [
        Statevector(state.circuit()).expectation_value(hamiltonian).real for state in qvqa.run("h2").states
    ]
    assert np.add(energies, problem.nuclear_repulsion_energy) == pytest.approx(H2_ENERGIES, abs=1e-5)
