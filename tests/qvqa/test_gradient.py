"""Runs with `optimizer = "gradient"`."""

import numpy as np
import pytest

import qvqa
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.optimizers.gradient import values_and_gradient


def config(source, *overrides):
    return qvqa.load_config(source, ["method.optimizer=gradient", *overrides])


@pytest.mark.parametrize("overlap", ["squared", "signed"])
def test_the_gradient_of_a_joint_objective_matches_differences(overlap):
    overrides = ["method.preset=paper", "method.repetitions=1", f"method.overlap={overlap}"]
    objective = qvqa.build_objective(config("h3", *overrides))
    x = objective.x0
    values, slopes = values_and_gradient(objective, x, objective._meter)
    assert values == pytest.approx(objective.values(x), abs=1e-12)
    differences = [(objective(x + step) - objective(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    assert slopes == pytest.approx(differences, abs=1e-6)


@pytest.mark.parametrize(
    ("source", "overrides"),
    [
        ("h4-chain", ["states.spin=singlet", "states.count=4"]),
        ("h4", ["method.schedule=joint"]),
        ("h3", []),
        ("h2", ["method.preset=paper"]),
    ],
)
def test_runs_are_right_and_marked_as_not_a_devices(source, overrides):
    result = qvqa.run(config(source, *overrides))
    assert result.converged
    assert [s.energy for s in result.states] == pytest.approx(
        [s.exact_energy for s in result.states], abs=5e-4
    )
    assert result.evaluations.analytic_gradients > 0
    assert "not a device" in result._repr_html_()


@pytest.mark.parametrize("override", ["backend.shots=100", "backend.kind=statevector"])
def test_other_backends_refuse_it(override):
    with pytest.raises(qvqa.InputError, match="only the built-in simulator has analytic gradients"):
        qvqa.run(config("h2", override))


def test_the_budget_holds():
    result = qvqa.run(config("h4-chain", "method.max_evaluations=20"))
    assert not result.converged
    assert result.evaluations.total <= 20


def test_a_resumed_run_ends_as_the_unbroken_one_and_repeats_little(tmp_path, monkeypatch):
    settings, calls, gradient = config("h4-chain", "states.spin=singlet"), [], ExactBackend.gradient

    def counted(self, function):
        calls.append(function)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return gradient(self, function)

    monkeypatch.setattr(ExactBackend, "gradient", counted)
    stop = None
    whole, total = qvqa.run(settings), len(calls)
    stop = total + int(0.8 * total)
    with pytest.raises(KeyboardInterrupt):
        qvqa.run(settings, out=tmp_path)
    resumed = qvqa.run(settings, out=tmp_path, resume=True)
    assert (resumed.states, resumed.evaluations) == (whole.states, whole.evaluations)
    assert len(calls) - stop < 0.6 * total
