"""The search is a value: a stage leaves its input alone, and a stored search goes on as the one in memory."""

import pytest

import qvqa
from experiments.generated import generated
from qvqa.backends.builtin.exact import ExactBackend
from qvqa.budget.limits import Cost
from qvqa.budget.meter import Meter
from qvqa.chemistry import build_system
from qvqa.method import stages
from qvqa.method.plan import make_plan
from qvqa.method.screening import interleave, next_layer
from qvqa.method.search import Phase, Stage
from qvqa.storage.snapshot import Snapshot, load_snapshot, save_snapshot
from qvqa.variational.queries import Expectation


@pytest.mark.parametrize("overrides", [["states.spin=singlet"], ["states.count=1", "method.ansatz=qubit"]])
def test_every_stage_is_a_function_of_the_stored_search(tmp_path, overrides):
    def stored(search):
        save_snapshot(tmp_path / "search.json", Snapshot(search, 0, 0))
        return (tmp_path / "search.json").read_bytes()

    config = qvqa.load_config("h4-chain", overrides)
    system = build_system(config)
    plan = make_plan(system, config, ExactBackend(system))
    search = stages.begin(plan)
    while search.stage is not Stage.DONE:
        before = stored(search)
        from_disk = stages.advance(plan, load_snapshot(tmp_path / "search.json").search)
        following = stages.advance(plan, search)
        assert stored(search) == before
        assert stored(from_disk) == stored(following) != before
        search = following
    assert search.step > 4


def test_a_state_that_comes_out_below_an_earlier_one_takes_its_place(monkeypatch):
    monkeypatch.setattr("qvqa.method.adaptive._tighten", lambda plan, search: False)
    config = qvqa.load_config("h4", ["states.spin=singlet", "states.count=2"])
    system = build_system(config)
    plan = make_plan(system, config, ExactBackend(system))
    search = stages.begin(plan)
    while search.stage is not Stage.DONE:
        search = stages.advance(plan, search)
    order = list(search.order)
    search.swap(*search.states[:2])
    search.stage, search.states[0].phase = Stage.GROW, Phase.RETRY
    assert stages.advance(plan, search).order == order != search.order


def test_generators_inside_a_circuit_have_slopes_where_none_at_its_end_has():
    config = qvqa.load_config(generated(1023)[1], ["states.count=1"])
    system = build_system(config)
    plan = make_plan(system, config, backend := ExactBackend(system))
    search = stages.advance(plan, stages.begin(plan))
    state, meter = search.states[0], Meter(backend, Cost())
    assert next_layer(plan, search, state, meter).gain < 1e-5
    interleave(plan, state)
    state.phase = Phase.RETRY
    assert backend.measure([Expectation(state.trial)])[0].value == pytest.approx(
        state.energy.value, abs=1e-12
    )
    assert stages.advance(plan, search).states[0].energy.value < state.energy.value - 5e-3


def test_states_are_found_irrep_by_irrep():
    result = qvqa.run(
        qvqa.load_config(
            {"molecule": qvqa.load_config("h4-chain").molecule, "states": {"symmetry": {"Ag": 1, "B1u": 2}}}
        )
    )
    assert sorted(state.symmetry[1:] for state in result.states) == ["Ag", "B1u", "B1u"]
    assert [s.energy for s in result.states] == pytest.approx(
        [s.exact_energy for s in result.states], abs=1.6e-3
    )


@pytest.mark.parametrize(("max_shots", "is_lowered"), [(200_000, True), (20_000_000, False)])
def test_a_sample_is_made_smaller_only_where_the_budget_holds_too_few(max_shots, is_lowered):
    result = qvqa.run(qvqa.load_config("h2", ["backend.shots=8192", f"backend.max_shots={max_shots}"]))
    assert any("the budget holds too few" in note for note in result.notes) == is_lowered
    assert (result.evaluations.shots % 8192 != 0) == is_lowered
    assert result.states[0].energy == pytest.approx(result.states[0].exact_energy, abs=5e-3)
