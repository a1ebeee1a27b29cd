"""The benchmarks of large spaces and of whole commands, at their smallest."""

import json

import pytest

from experiments import commands, scaling


def test_the_programs_must_agree_on_an_energy(tmp_path):
    programs = ("built-in", "PySCF")
    assert [row[1] for row in scaling.rows(4, tmp_path, programs)] == ["built-in"] * 3 + ["PySCF"]
    record = tmp_path / "4-PySCF.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"energy": 0.0}))
    with pytest.raises(AssertionError, match="disagree"):
        scaling.rows(4, tmp_path, programs)


def test_a_command_reports_its_cost_and_its_errors():
    run = commands.chain(commands.HERE, 2, [commands.GRADIENT])
    assert run["converged"]
    assert run["errors"] == pytest.approx([0.0] * 3, abs=1e-6)
    assert run["seconds"] > 0.1
    assert 20 < run["megabytes"] < 1000
