"""What the optimizers share (the stop on a stall), and what UPOQA carries from one stage to the next."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from qvqa.budget.limits import Cost
from qvqa.budget.meter import Meter
from qvqa.optimizers import minimise
from qvqa.optimizers.carrying import first_models
from qvqa.optimizers.models import Prior, StateModel
from qvqa.optimizers.stall import Stall
from qvqa.optimizers.task import Task
from qvqa.variational.circuit import Trial
from qvqa.variational.objective import Member, Objective
from qvqa.variational.queries import Estimate, Overlap

SIZE = 13
_AXES = stats.ortho_group.rvs(SIZE, random_state=0)
_PERTURBATION = (_AXES * np.linspace(-0.3, 0.3, SIZE)) @ _AXES.T
MATRIX = np.diag(np.linspace(0, 3, SIZE) ** 1.5 + 0.5 * (np.arange(SIZE) > 0)) + _PERTURBATION
LEVELS, STATES = np.linalg.eigh(MATRIX)


class Sphere:
    """A circuit that mixes its first `n_parameters` other basis states into one reference."""

    def __init__(self, reference, n_parameters):
        self.reference, self.n_parameters = reference, n_parameters

    def fourier_series(self):
        return [(1.0, 2)] * self.n_parameters

    def vector(self, angles):
        vector = np.insert(np.pad(angles, (0, SIZE - 1 - len(angles))), self.reference, 1.0)
        return vector / np.linalg.norm(vector)


def answer(query):
    if isinstance(query, Overlap):
        return (
            query.bra.ansatz.vector(query.bra.parameters) @ query.ket.ansatz.vector(query.ket.parameters)
        ) ** 2
    vector = query.state.ansatz.vector(query.state.parameters)
    return vector @ MATRIX @ vector


def task_for(angles, **more):
    """The first excited state, above the exact ground state."""
    backend = SimpleNamespace(
        noisy=False, shots=lambda _: 0, measure=lambda asked: [Estimate(answer(q)) for q in asked]
    )
    meter = Meter(backend, Cost())
    members = {
        0: Member(Trial(Sphere(0, SIZE - 1), STATES[1:, 0] / STATES[0, 0]), frozen=True),
        1: Member(Trial(Sphere(1, len(angles)), angles)),
    }
    block = Objective(members, {(0, 1): 2.0}, meter)
    scales = np.linspace(0.5, 1.0, len(angles))
    return Task(block, scales, 0.1, 1e-4, None, np.random.default_rng(0), lambda *_: {}, **more), meter


def optimise(angles, optimizer="upoqa", **more):
    """The task as it was left, its error, and the evaluations that it took."""
    task, meter = task_for(angles, **more)
    assert minimise(optimizer, task.block, [task], meter).converged
    spent = meter.evaluations.total
    return task, task.block(task.x * task.scales) - LEVELS[1], spent


def test_upoqa_needs_fewer_evaluations_than_l_bfgs_b_under_the_same_stop():
    (_, error, spent), (_, their_error, theirs) = (
        optimise(np.zeros(SIZE - 1), optimizer, stop_on_stall=True) for optimizer in ("upoqa", "l-bfgs-b")
    )
    assert max(error, their_error) < 1e-4
    assert spent < 0.6 * theirs


@pytest.mark.parametrize("optimizer", ["upoqa", "l-bfgs-b", "cobyla", "upoqa-single"])
def test_a_stall_ends_every_optimizer_but_not_before_its_first_steps(optimizer, monkeypatch):
    monkeypatch.setattr("qvqa.optimizers.stall._LEAST_GAIN", np.inf)
    whole, stalled = (optimise(np.zeros(6), optimizer, stop_on_stall=stop) for stop in (False, True))
    assert 2 * 6 + 1 < stalled[2] < whole[2]


def test_a_stall_is_too_little_gain_over_one_gradient():
    stall = Stall(n_angles=50, tolerance=1.0)
    steps = [(1, 9.0), (30, 9.0), (55, 5.0), (110, 4.9), (165, 4.899)]
    assert [stall.has_stalled(*step) for step in steps] == [False, False, False, False, True]
    stall.forget()
    assert not stall.has_stalled(220, 4.899)


def test_models_carry_over_to_a_longer_circuit():
    first, _, _ = optimise(np.zeros(9))
    model, angles = first.models[1], np.pad(first.x * first.scales, (0, 3))
    trial = Sphere(1, 9)
    slopes = [
        (trial.vector(model.angles + 1e-6 * axis) - trial.vector(model.angles)) / 1e-6 for axis in np.eye(9)
    ]
    assert abs(model.overlaps[0]) == pytest.approx(abs(slopes @ STATES[:, 0]), abs=0.1)
    assert np.linalg.eigvalsh(model.hessian).min() > 0
    (_, _, cold), (_, error, warm) = optimise(angles), optimise(angles, models=first.models)
    assert error < 1e-5
    assert warm < 0.8 * cold


def test_a_misleading_prior_does_not_move_the_minimum():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(SIZE - 1, SIZE - 1))
    prior = Prior(rng.normal(size=SIZE - 1), None, factor @ factor.T, {0: rng.normal(size=SIZE - 1)})
    assert optimise(np.zeros(SIZE - 1), priors={1: prior})[1] < 1e-4


def test_a_new_angle_that_repeats_an_old_one_takes_its_learnt_curvature():
    learnt = StateModel(np.zeros(1), np.zeros(1), np.array([[7.0]]), {})
    task, _ = task_for(np.zeros(2), models={1: learnt}, priors={1: Prior(hessian=np.ones((2, 2)))})
    hessian = first_models(task)[1,].hessian / np.outer(task.scales, task.scales)
    assert hessian == pytest.approx(np.full((2, 2), 7.0), rel=0.1)
    assert np.linalg.eigvalsh(hessian).min() > 0


def test_a_pruned_model_is_the_old_one_at_zero_angles():
    hessian, angles = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]]), np.array([0.1, 0.2, 0.3])
    kept = StateModel(angles, hessian @ angles, hessian, {0: np.arange(3.0)}).keeping([2, 0])
    assert kept.gradient == pytest.approx(kept.hessian @ kept.angles)
    assert kept.overlaps[0].tolist() == [2.0, 0.0]
