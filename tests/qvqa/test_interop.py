"""`solve`, `FCISolver` and the measured properties, against PySCF's own FCI, CASSCF and NEVPT2."""

from functools import cache

import numpy as np
import pytest
from pyscf import fci, gto, lo, mcscf, mrpt, scf
from qiskit.primitives import StatevectorEstimator
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer, FreezeCoreTransformer

import qvqa
from qvqa import FCISolver, InputError

WATER = "O 0 0 0.1; H 0 0.76 -0.47; H 0 -0.76 -0.47"
LIH = "Li 0.1 0.2 0; H 0.7 1.0 1.2"
H3 = "H 0 0 0; H 0 0 0.9; H 0 0.3 1.9"


@cache
def mean_field(atoms, basis="sto-3g", **options):
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0, **options)).run(conv_tol=1e-11)


def exact(field, orbitals, electrons, roots, mo_coeff=None):
    casci = mcscf.CASCI(field, orbitals, electrons)
    casci.fcisolver, casci.canonicalization = fci.direct_spin1.FCISolver(), False
    casci.fcisolver.nroots = roots
    casci.kernel(mo_coeff)
    return casci


def dipole(casci, root):
    return scf.hf.dip_moment(casci.mol, casci.make_rdm1(ci=casci.ci[root]), verbose=0)


def energies(result):
    return [state.energy for state in result.states]


def settings(count, **method):
    return {"states": {"count": count}, "method": method}


def test_a_nature_problem_keeps_every_transformers_shift():
    problem = FreezeCoreTransformer().transform(PySCFDriver(LIH).run())
    problem = ActiveSpaceTransformer(2, 2).transform(problem)
    result = qvqa.solve(problem, settings(3, density_matrices=1, tolerance=1e-7))
    reference = exact(mean_field(LIH), 2, 2, 3)
    assert energies(result) == pytest.approx(reference.e_tot, abs=1e-5)
    for root, state in enumerate(result.states):
        assert state.dipole == pytest.approx(dipole(reference, root), abs=0.01)


def test_a_nature_problem_from_raw_integrals_with_more_down_electrons():
    hopping, repulsion = -np.eye(3, k=1) - np.eye(3, k=-1), np.zeros((3,) * 4)
    repulsion[np.diag_indices(3, 4)] = 4.0
    repulsion[0, 0, 1, 1] = repulsion[1, 1, 0, 0] = 0.5
    problem = ElectronicStructureProblem(ElectronicEnergy.from_raw_integrals(hopping, repulsion))
    with pytest.raises(InputError, match="num_particles"):
        qvqa.solve(problem)
    problem.num_particles = (1, 2)
    reference, _ = fci.direct_spin1.kernel(hopping, repulsion, 3, (1, 2), nroots=2)
    assert energies(qvqa.solve(problem, settings(2))) == pytest.approx(reference, abs=1e-3)


def test_a_casci_object_with_its_own_orbitals_and_nevpt2():
    field = mean_field(WATER, symmetry=True)
    casci = mcscf.CASCI(field, 3, 4)
    casci.mo_coeff = casci.sort_mo([7, 3, 5])
    result = qvqa.solve(casci, settings(2, correction="nevpt2", density_matrices=2, tolerance=1e-7))
    reference = exact(field, 3, 4, 2, casci.mo_coeff)
    assert energies(result) == pytest.approx(reference.e_tot, abs=1e-5)
    assert [state.symmetry for state in result.states] == ["1A1", "3A2"]
    assert "order [1, 2, 0]" in result.notes[0]
    order = np.ix_(*[[1, 2, 0]] * 4)
    for root, state in enumerate(result.states):
        rdm1, rdm2 = reference.fcisolver.make_rdm12(reference.ci[root], 3, 4)
        assert np.array(state.rdm2) == pytest.approx(rdm2[order], abs=2e-3)
        assert state.natural_occupations == pytest.approx(np.linalg.eigvalsh(rdm1)[::-1], abs=2e-3)
        assert state.dipole == pytest.approx(dipole(reference, root), abs=0.01)
        fresh = exact(field, 3, 4, 2, casci.mo_coeff)
        assert state.corrected_energy - state.energy == pytest.approx(
            mrpt.NEVPT(fresh, root).kernel(), abs=1e-4
        )


def test_a_mean_field_resumes_only_as_itself(tmp_path):
    first = qvqa.solve(mean_field(H3, spin=1), settings(2), out=tmp_path)
    assert energies(first) == pytest.approx(exact(mean_field(H3, spin=1), 3, 3, 2).e_tot, abs=1e-3)
    assert qvqa.load_result(tmp_path) == first
    assert (
        qvqa.solve(mean_field(H3, spin=1), settings(2), out=tmp_path, resume=True, progress=pytest.fail)
        == first
    )
    with pytest.raises(InputError, match="other integrals"):
        qvqa.solve(mean_field(H3.replace("0.9", "1.0"), spin=1), settings(2), out=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("backend", "estimator", "accuracy"),
    [({}, None, 2e-3), ({}, StatevectorEstimator(), 2e-3), ({"shots": 100_000}, None, 0.03)],
)
def test_density_matrices_are_measured_and_counted(backend, estimator, accuracy):
    casci = exact(mean_field(LIH), 2, 2, 2)
    plain, measured = (
        qvqa.solve(
            casci, settings(1, density_matrices=order, tolerance=1e-6) | {"backend": backend}, estimator
        )
        for order in (0, 2)
    )
    assert plain.states[0].rdm1 is None
    rdm2 = casci.fcisolver.make_rdm2(casci.ci[0], 2, 2)
    assert np.array(measured.states[0].rdm2) == pytest.approx(rdm2, abs=accuracy)
    if not backend:
        assert measured.evaluations.total - plain.evaluations.total == 3 + 7


@pytest.mark.parametrize(
    ("problem", "given", "message"),
    [
        (lambda: scf.UHF(mean_field(H3, spin=1).mol).run(), None, "unrestricted.*ROHF"),
        (lambda: PySCFDriver(H3, spin=1, method=MethodType.UHF).run(), None, "unrestricted.*ROHF"),
        (lambda: scf.RHF(mean_field(LIH).mol), None, "kernel"),
        (lambda: mean_field(LIH).mol, None, "got a Mole"),
        (lambda: mean_field(WATER, "cc-pvdz"), None, "mcscf.CASCI"),
        (lambda: mean_field(LIH), {"molecule": {"basis": "sto-3g"}}, r"remove \[molecule\]"),
        (lambda: mean_field(LIH), StatevectorEstimator(), "estimator="),
        (lambda: mean_field(LIH), {"states": {"spin": "doublet"}}, "doublet"),
        (lambda: PySCFDriver(LIH).run(), {"method": {"correction": "nevpt2"}}, "CASCI object"),
        (lambda: over_atomic_orbitals(PySCFDriver(LIH)), None, "BasisTransformer"),
    ],
)
def test_solve_refuses_with_a_remedy(problem, given, message):
    with pytest.raises(InputError, match=message):
        qvqa.solve(problem(), given)


def over_atomic_orbitals(driver):
    driver.run_pyscf()
    return driver.to_problem(basis=ElectronicBasis.AO)


def both(make):
    """PySCF's calculation with its own solver, and with ours."""
    return make(lambda own: own).run(), make(lambda own: FCISolver()).run()


def test_casscf_and_its_nuclear_gradient():
    def make(solver):
        casscf = mcscf.CASSCF(mean_field(WATER, symmetry=True), 3, 4)
        casscf.fcisolver = solver(casscf.fcisolver)
        return casscf

    reference, ours = both(make)
    assert ours.converged
    assert ours.e_tot == pytest.approx(reference.e_tot, abs=2e-5)
    assert ours.Gradients().kernel() == pytest.approx(reference.Gradients().kernel(), abs=3e-4)
    assert mrpt.NEVPT(ours).kernel() == pytest.approx(mrpt.NEVPT(reference).kernel(), abs=2e-4)
    assert ours.fcisolver.evaluations.total > ours.fcisolver.result.evaluations.total


def test_an_average_of_singlets():
    def make(solver):
        casscf = mcscf.CASSCF(mean_field(LIH), 2, 2)
        casscf.fcisolver = solver(casscf.fcisolver)
        return casscf.fix_spin_(ss=0, shift=1.0).state_average_([0.7, 0.3])

    reference, ours = both(make)
    assert ours.converged
    assert ours.e_states == pytest.approx(reference.e_states, abs=1e-4)


def test_an_average_over_irreps_and_spins():
    def make(solver):
        field = mean_field(WATER, symmetry=True)
        singlet, triplet = (solver(fci.direct_spin1_symm.FCI(field.mol)) for _ in range(2))
        singlet.wfnsym, triplet.wfnsym, triplet.spin = "A1", "B1", 2
        return mcscf.state_average_mix(mcscf.CASSCF(field, 3, 4), [singlet, triplet], [0.5, 0.5])

    reference, ours = both(make)
    assert ours.e_states == pytest.approx(reference.e_states, abs=1e-4)
    assert ours.fcisolver.fcisolvers[1].result.states[0].symmetry == "3B1"
    assert np.array(ours.make_rdm1s()) == pytest.approx(np.array(reference.make_rdm1s()), abs=5e-3)


def test_casci_in_localised_orbitals_answers_in_them():
    field = mean_field(H3, spin=1)
    reference = exact(field, 3, 3, 2, orbitals := lo.orth_ao(field.mol, "lowdin"))
    ours = mcscf.CASCI(field, 3, 3)
    ours.fcisolver = FCISolver(settings(2))
    ours.kernel(orbitals)
    assert ours.e_tot == pytest.approx(reference.e_tot, abs=1e-5)
    for found, true in zip(ours.ci, reference.ci, strict=True):
        assert abs(np.vdot(found, true)) == pytest.approx(1, abs=1e-4)
        by_spin = [
            np.array(own.fcisolver.make_rdm1s(ci, 3, (2, 1)))
            for own, ci in ((ours, found), (reference, true))
        ]
        assert by_spin[0] == pytest.approx(by_spin[1], abs=5e-3)


def test_what_pyscf_may_not_ask():
    field = mean_field("N 0 0 0; N 0 0 1.1", symmetry=True)
    casci = mcscf.CASCI(field, 4, 4)
    casci.fcisolver = FCISolver()
    for wfnsym, message in (("E2gx", 'symmetry="D2h"'), ("Q", "no irrep 'Q'")):
        with pytest.raises(InputError, match=message):
            casci.set(wfnsym=wfnsym).kernel()
    with pytest.raises(InputError, match="one of 0, 2, 6"):
        casci.set(wfnsym="A1g").fix_spin_(ss=1).kernel()
    casscf = mcscf.CASSCF(mean_field(LIH), 2, 2)
    casscf.fcisolver = FCISolver()
    with pytest.raises(InputError, match="second-order"):
        casscf.newton().kernel()
    casscf.fcisolver = FCISolver({"method": {"density_matrices": 1}})
    with pytest.raises(InputError, match="density_matrices = 2"):
        casscf.kernel()
