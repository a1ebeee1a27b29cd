"""The benchmarks' quick modes, and the scoring that their figures rest on."""

import math
import sys

import numpy as np
import pytest

from experiments import chains, molecules, optimizers, speed
from experiments.cutest import __main__ as cutest
from experiments.cutest.problems import TABLE, load, s2mpj
from experiments.cutest.scores import Study


def rows(capsys):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize("name", ["ANTWERP", "HATFLDC", "SANTALS", "TOINTPSP", "SCHMVETT"])
def test_the_elements_add_up_to_s2mpjs_objective(name):
    problem = load(name)
    x = problem.x0 + np.random.default_rng(0).uniform(0, 0.1, problem.x0.size)
    assert problem(x) == pytest.approx(float(np.squeeze(s2mpj(name).fx(x[:, None]))), rel=1e-10)
    assert problem(problem.x0) == pytest.approx(float(TABLE[name]["f_start"]))
    assert len(problem.elements) == int(TABLE[name]["q"])


def test_a_cost_is_the_first_count_within_the_tolerance():
    study = Study({"P": {"a": {"points": [(1, 12), (5, 3.5), (9, 2.5)]}, "b": {"points": [(1, 12), (7, 2)]}}})
    lowest = study.lowest("P", "ab")
    assert [study.cost("P", "a", tolerance, lowest) for tolerance in ("1e-1", "1e-3")] == [9, math.inf]


def test_the_cutest_study_draws_its_profiles_and_resumes(tmp_path, capsys):
    arguments = ["--quick", "--output", str(tmp_path)]
    cutest.main([*arguments, "--figures", str(tmp_path)])
    table = rows(capsys)
    assert ["default", "all", "100.0", "100.0", "100.0", "100.0", "0"] in table
    assert (tmp_path / "profiles.png").stat().st_size > 10_000
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.json")}
    cutest.main(arguments)
    assert rows(capsys) == table
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.json")}


def test_the_speed_benchmark_runs_in_another_interpreter(capsys):
    speed.main([sys.executable, "--quick", "--rounds", "12"])
    assert [row[0] for row in rows(capsys)[2:]] == ["ARWHEAD", "geometric mean"]


def test_the_chains_benchmark(capsys):
    chains.main(["--quick"])
    assert [row[2] for row in rows(capsys)[-2:]] == ["1 of 1", "1 of 1"]


def test_the_optimizers_table(tmp_path, capsys):
    optimizers.main(["hard", "n2-x1.31-2", "--output", str(tmp_path)])
    row = dict(zip(optimizers.HARD_HEADER, rows(capsys)[-2], strict=True))
    assert row["Molecule"] == "n2-x1.31-2"
    assert 0 < float(row["Ratio"]) < 1


def test_the_molecules_table(tmp_path, capsys):
    molecules.main(["cases", "h2", "--output", str(tmp_path)])
    row = dict(zip(*rows(capsys)[:3:2], strict=True))
    assert (row["Molecule"], row["Converged"]) == ("h2", "yes")
    assert float(row["Error (mHa)"]) < 1.6
