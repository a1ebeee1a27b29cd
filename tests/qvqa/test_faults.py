"""Inputs made after public bug reports, each with PySCF's energies or the word that a message must hold."""

import json
import re
from pathlib import Path

import pytest

import qvqa

FAULTS = Path(__file__).with_name("faults")
EXPECTED = json.loads((FAULTS / "expected.json").read_text())


def outcome(name):
    try:
        return qvqa.run(FAULTS / name)
    except qvqa.InputError as refusal:
        return str(refusal).replace(str(FAULTS / name), "").rpartition(".fcidump")[2]


@pytest.mark.parametrize("name", EXPECTED)
def test_a_reported_fault_is_mended(name):
    expected, result = EXPECTED[name], outcome(name)
    if isinstance(result, str):
        assert expected.get("or_refusal", "no refusal") in result
        return
    assert bool(result.core_potentials) == bool(re.search("potential|element|manganese", name))
    energies = [state.energy for state in result.states]
    is_warned = any(expected.get("or_warning", "no warning") in warning for warning in result.warnings)
    if "energies" in expected:
        assert result.converged
        lowest = energies[: len(expected["energies"])]
        assert lowest == pytest.approx(expected["energies"], abs=expected.get("tolerance", 1.6e-3))
    elif "degenerate" in expected:
        assert energies[expected["degenerate"] - 1] - energies[0] < 2e-4
    else:
        assert is_warned or result.states[0].s_squared == pytest.approx(expected["s_squared"], abs=0.01)
