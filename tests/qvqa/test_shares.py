"""How a run spends its shots."""

from pathlib import Path

import numpy as np
import pytest

import qvqa
from qvqa.budget.shares import Forecast
from qvqa.method import completion

RECTANGLE = Path(__file__).parents[1] / "cases" / "h4-rectangle.toml"


def run(name, *settings):
    return qvqa.run(qvqa.load_config(name, ["backend.shots=128", *settings]))


def errors(result):
    return np.array([state.energy - state.exact_energy for state in result.states])


def test_ten_million_shots_give_square_h4_to_a_millihartree_with_equal_error_bars():
    results = [run("h4", "backend.max_shots=10000000", f"method.seed={seed}") for seed in range(2)]
    assert np.sqrt(np.mean(np.square([*map(errors, results)]))) < 1.4e-3
    for result in results:
        stds = [state.energy_std for state in result.states]
        assert max(stds) < min(0.75e-3, 1.3 * min(stds))
        assert result.evaluations.shots <= 10**7


@pytest.mark.parametrize("name", ["h2", "h3"])
def test_the_default_budget_aims_at_half_a_millihartree(name):
    result = run(name)
    assert 0.25e-3 < max(state.energy_std for state in result.states) < 0.55e-3
    assert abs(errors(result)).max() < 1.6e-3


def test_a_looser_tolerance_lowers_the_default_budget_and_a_tighter_one_does_not_raise_it():
    loose, usual, tight = (
        qvqa.estimate(qvqa.load_config("h4", ["backend.shots=16", f"method.tolerance={tolerance}"])).max_shots
        for tolerance in (5e-3, 1e-4, 1e-6)
    )
    assert 5 * loose < usual
    assert tight < 1.5 * usual


def test_a_devices_default_budget_is_half_an_hour_unless_minutes_are_given():
    usual, longer = (
        qvqa.estimate(qvqa.load_config("h4", ["backend.kind=fake", *minutes])).max_shots
        for minutes in ([], ["backend.max_minutes=120"])
    )
    assert usual == 5_000_000 < longer


def test_the_final_measurement_gets_more_where_the_angles_are_cheap():
    cheap, dear, coarse = (Forecast(2.0, search, 1, sweep) for search, sweep in [(1, 1), (1e6, 1), (1, 1e6)])
    assert cheap.final_reserve(1e7, False) == pytest.approx(6e6)
    assert dear.final_reserve(1e7, False) == coarse.final_reserve(1e7, False) == pytest.approx(2.5e6)
    assert 6e6 < cheap.final_reserve(1e7, True) < 8e6


@pytest.mark.parametrize(
    ("few", "max_shots", "warns"), [(0, 10**7, True), (0, 10**11, False), (16, 10**7, False)]
)
def test_a_run_warns_where_noise_blinds_the_screening_of_an_incomplete_ansatz(
    monkeypatch, few, max_shots, warns
):
    monkeypatch.setattr(completion, "_FEW_DIRECTIONS", few)
    result = run(RECTANGLE, "states.count=1", f"backend.max_shots={max_shots}")
    assert any("could hide" in warning for warning in result.warnings) == warns
    assert warns or abs(errors(result)).max() < 1.6e-3
