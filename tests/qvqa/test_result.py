"""A result's table, on a terminal and in a notebook."""

from pathlib import Path
from xml.etree import ElementTree

import qvqa
from qvqa.cli.tables import print_result

STORED = Path(__file__).parents[1] / "release" / "format-1" / "finished"


def with_every_field():
    result = qvqa.load_result(STORED)
    fields = {"dipole": (0.0, 3.0, 4.0), "two_qubit_gates": 14, "natural_occupations": [1.97, 0.03]}
    states = [
        state.model_copy(update=fields | {"corrected_energy": -2 + 0.1 * number})
        for number, state in enumerate(result.states)
    ]
    counts = result.evaluations.model_copy(update={"minutes": 2.5, "analytic_gradients": 7})
    remarks = {"notes": ["<b> is no tag"], "core_potentials": {"Ag": "cc-pvdz-pp"}}
    return result.model_copy(update={"states": states, "evaluations": counts} | remarks)


def test_a_notebook_shows_what_the_terminal_does(capsys):
    result = with_every_field()
    print_result(result)
    printed = capsys.readouterr().out
    page = ElementTree.fromstring(f"<div>{result._repr_html_().replace('<br>', ' ')}</div>")
    titles = [cell.text for cell in page.iter("th")]
    second = dict(zip(titles, (cell.text for cell in page.findall(".//tbody/tr")[1]), strict=True))
    assert (second["NEVPT2 (eV)"], second["Dipole (D)"], second["2-qubit gates"]) == ("2.7211", "5.000", "14")
    assert " ".join(second.values()).split() == printed.splitlines()[4].split()
    lines = [line.text for line in page.iter("p")]
    assert lines == printed.splitlines()[-3:]
    assert "2.5 minutes" in lines[0]
    assert "not a device's" in lines[0]
    assert lines[1:] == ["Core potentials: cc-pvdz-pp for Ag.", "Note: <b> is no tag"]


def test_fields_that_a_stored_result_lacks_have_no_column():
    page = qvqa.load_result(STORED)._repr_html_()
    assert "Energy" in page
    assert not [word for word in ("NEVPT2", "Dipole", "gates", "Natural", "minutes") if word in page]
