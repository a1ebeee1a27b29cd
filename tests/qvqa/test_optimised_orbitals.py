"""`orbitals = "optimised"` and `correction = "nevpt2"`, against PySCF's own CASSCF and NEVPT2."""

from functools import cache

import pytest
from pyscf import gto, mcscf, mrpt, scf
from pyscf.tools import fcidump
from typer.testing import CliRunner

import qvqa
from qvqa.cli.commands import app


def config(distance=1.0, orbitals="optimised", **sections):
    molecule = {"atoms": f"H 0 0 0; H 0 0 {distance}", "basis": "6-31g", "orbitals": orbitals}
    return {
        "molecule": molecule | {"active_space": {"electrons": 2, "orbitals": 2}},
        "states": {"count": 2, "spin": "singlet"},
        "method": {"correction": "nevpt2"},
    } | sections


@cache
def reference(distance=1.0, optimised=True):
    """The two lowest singlets' energies, then the corrected ones."""
    field = scf.RHF(gto.M(atom=f"H 0 0 0; H 0 0 {distance}", basis="6-31g", verbose=0)).run()
    average = mcscf.CASSCF(field, 2, 2).fix_spin_(ss=0, shift=1.0).state_average_([0.5, 0.5])
    casci = mcscf.CASCI(field, 2, 2).fix_spin_(ss=0, shift=1.0)
    casci.fcisolver.nroots = 2
    casci.kernel(average.run().mo_coeff if optimised else None)
    corrected = [casci.e_tot[root] + mrpt.NEVPT(casci, root).kernel() for root in range(2)]
    return pytest.approx([*casci.e_tot, *corrected], abs=3e-4)


def energies(states):
    return [state.energy for state in states] + [state.corrected_energy for state in states]


class StopError(Exception):
    pass


def stop_at(evaluations):
    def watch(moment):
        if moment.evaluations >= evaluations:
            raise StopError

    return watch


@pytest.mark.parametrize("orbitals", ["optimised", "hartree-fock"])
def test_a_run_matches_pyscf_and_resumes(orbitals, tmp_path):
    whole = qvqa.run(asked := config(orbitals=orbitals))
    assert whole.converged
    assert energies(whole.states) == reference(optimised=orbitals == "optimised")
    assert any("simulating" in note for note in whole.notes)
    with pytest.raises(StopError):
        qvqa.run(asked, out=tmp_path, progress=stop_at(0.7 * whole.history[-1].evaluations))
    with pytest.raises(qvqa.InputError, match="earlier run"):
        qvqa.run(asked, out=tmp_path)
    with pytest.raises(qvqa.InputError, match="another problem"):
        qvqa.run(config(1.1, orbitals), out=tmp_path, resume=True)
    resumed = qvqa.run(asked, out=tmp_path, resume=True)
    assert energies(resumed.states) == pytest.approx(energies(whole.states), abs=1e-9)
    assert resumed.evaluations == whole.evaluations
    assert qvqa.load_result(tmp_path) == resumed
    assert qvqa.run(asked, out=tmp_path, resume=True, progress=stop_at(0)).evaluations == whole.evaluations


def test_the_budget_covers_all_steps_and_can_be_raised(tmp_path):
    limit = qvqa.run(config()).evaluations.total // 2
    short = qvqa.run(config(method={"max_evaluations": limit}), out=tmp_path)
    assert short.evaluations.total <= limit
    assert not short.converged
    assert "max_evaluations" in short.warnings[-1]
    finished = qvqa.run(config(), out=tmp_path, resume=True)
    assert finished.converged
    assert energies(finished.states) == reference()


def test_shots_are_shared_between_the_steps():
    result = qvqa.run(config(backend={"shots": 1000, "max_shots": 60_000_000}))
    assert result.evaluations.shots <= 60_000_000
    assert energies(result.states) == pytest.approx(reference().expected, abs=5e-3)


def test_a_scan_carries_its_orbitals_along():
    distances = [1.0, 1.05, 1.1]
    scanned = qvqa.scan(config("r", scan={"variable": "r", "values": distances}))
    assert scanned.converged
    for point, distance in zip(scanned.points, distances, strict=True):
        assert energies(point.states) == reference(distance)
    assert scanned.points[-1].evaluations.total < scanned.points[0].evaluations.total


def test_a_finished_run_gains_the_correction_without_measuring(tmp_path):
    plain = qvqa.run(config(orbitals="hartree-fock", method={}), out=tmp_path)
    added = qvqa.run(config(orbitals="hartree-fock"), out=tmp_path, resume=True, progress=stop_at(0))
    assert added.evaluations == plain.evaluations
    assert energies(added.states) == reference(optimised=False)


def test_the_command_on_an_fcidump(tmp_path):
    field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 1.0", basis="6-31g", verbose=0)).run()
    fcidump.from_scf(field, str(path := tmp_path / "h2.fcidump"))
    keys = ["molecule.active_space={electrons=2,orbitals=2}", "molecule.orbitals=optimised"]
    keys += ["states.count=2", "states.spin=singlet", "method.correction=nevpt2"]
    words = ["run", str(path), "--out", str(tmp_path / "run"), *(f"--set={key}" for key in keys)]
    printed = CliRunner().invoke(app, words, catch_exceptions=False).stdout
    states = qvqa.load_result(tmp_path / "run").states
    assert energies(states) == reference()
    assert f"{states[1].corrected_energy:.6f}" in printed
