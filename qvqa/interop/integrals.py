"""From another program's integrals, over orbitals of any kind and order, to a `System` fit for the method."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import ao2mo, lib

from qvqa.arrays import Floats, Integers
from qvqa.chemistry.groups import IRREPS
from qvqa.chemistry.orbitals import canonical_orbitals
from qvqa.chemistry.scf import field_on_integrals, relaxed_field
from qvqa.chemistry.symmetry import hidden_irreps, obeys_symmetry, symmetrised
from qvqa.errors import InputError
from qvqa.fermions.system import System, filling

UNRESTRICTED = "its orbitals are unrestricted, and qvqa needs the same ones for both spins."

# PySCF's labels for these end in the digit of the irrep in the subgroup.
_SUBGROUPS = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}
_ROUNDING = 1e-7  # hartree
_WORTH_RELAXING = 0.1  # hartree above Hartree-Fock: localised orbitals are, natural and CASSCF ones are not


def checked_system(
    one_body: Any,
    two_body: Any,
    constant: float,
    electrons: tuple[int, int],
    dipole: Floats | None = None,
    fixed_dipole: Floats | None = None,
) -> System:
    """Without symmetry labels. With more down than up electrons the spins swap, which changes no energy."""
    one_body, two_body = np.asarray(one_body), np.asarray(two_body)
    if not (np.isfinite(one_body).all() and np.isfinite(two_body).all() and np.isfinite(constant)):
        raise InputError("problem: an integral is not finite.")
    n = len(one_body)
    mirrored = (one_body.T, two_body.transpose(1, 0, 2, 3), two_body.transpose(2, 3, 0, 1))
    pairs = zip((one_body, two_body, two_body), mirrored, strict=True)
    if max(max(abs(a - b).max(), abs(a.imag).max()) for a, b in pairs) > _ROUNDING:
        raise InputError(
            "problem: its integrals are complex, or lack the symmetry of real ones. Use real orbitals."
        )
    n_beta, n_alpha = sorted(map(int, electrons))
    if n_beta < 0 or not 0 < n_alpha <= n:
        raise InputError(f"problem: {n_alpha} and {n_beta} electrons of each spin do not suit {n} orbitals.")
    return System(
        np.array(one_body.real, dtype=np.float64),
        np.array(two_body.real, dtype=np.float64),
        float(constant),
        n_alpha,
        n_beta,
        np.zeros(n, dtype=np.int64),
        dipole=dipole,
        fixed_dipole=fixed_dipole,
    )


def with_pyscf_labels(system: System, orbsym: Any, group: str | None) -> System:
    """With PySCF's irreps if the integrals obey them. Without the group's name they get numbers."""
    irreps = np.asarray(orbsym, dtype=np.int64) % 10
    if irreps.shape != (system.n_orbitals,) or not obeys_symmetry(system.one_body, system.two_body, irreps):
        return system
    group = _SUBGROUPS.get(group or "", group)
    if group not in IRREPS:
        return _numbered(system, irreps, first=0, generators=3)
    return symmetrised(replace(system, orbital_irreps=irreps, irrep_names=IRREPS[group], point_group=group))


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A system with a good first determinant. Its orbitals are the given ones times `rotation`."""

    system: System
    rotation: Floats

    @classmethod
    def of(cls, given: System) -> "Arrangement":
        """Unlabelled orbitals may be mixed, and get the labels that their integrals obey."""
        occupations = given.diagonal().lowest_occupation(given.n_alpha, given.n_beta)
        order = np.argsort(-occupations, kind="stable")
        rotation = np.eye(given.n_orbitals)[:, order]
        system = replace(_rotated(given, rotation), orbital_irreps=given.orbital_irreps[order])
        if len(given.irrep_names) > 1:
            return cls(system, rotation)
        if (relaxed := _hartree_fock_orbitals(system)) is not None:
            system, rotation = _rotated(system, relaxed), rotation @ relaxed
        irreps = hidden_irreps(system.one_body, system.two_body)
        return cls(_numbered(system, irreps, 1, int(irreps.max()).bit_length()), rotation)

    def applied_to(self, given: System) -> "Arrangement | None":
        """The same rotation and labels for nearby integrals, if they obey these."""
        old, new = self.system, _rotated(given, self.rotation)
        labels = old.orbital_irreps
        if not obeys_symmetry(new.one_body, new.two_body, labels):
            return None
        new = replace(new, orbital_irreps=labels, irrep_names=old.irrep_names, point_group=old.point_group)
        return Arrangement(symmetrised(new), self.rotation)

    @property
    def notes(self) -> list[str]:
        """What a reader of the result's determinants, circuits and density matrices must know."""
        order = abs(self.rotation).argmax(axis=0)
        if not np.array_equal(self.rotation, np.eye(len(order))[:, order]):
            return ["The given orbitals make a poor reference. Circuits use Hartree-Fock's in their span."]
        if (np.diff(order) < 0).any():
            return [f"Circuits take the given orbitals in the order {order.tolist()}, counted from 0."]
        return []

    def as_given(self, matrix: Any) -> Floats:
        """A density matrix over the given orbitals."""
        return transformed(np.asarray(matrix), self.rotation.T)


def transformed(tensor: Floats, orbitals: Floats) -> Floats:
    """Integrals or a density matrix over other orbitals, given as columns."""
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, orbitals, axes=(0, 0))
    return tensor


def _rotated(system: System, orbitals: Floats) -> System:
    return replace(
        system,
        one_body=transformed(system.one_body, orbitals),
        two_body=transformed(system.two_body, orbitals),
        dipole=None if system.dipole is None else orbitals.T @ system.dipole @ orbitals,
    )


def _hartree_fock_orbitals(system: System) -> Floats | None:
    """Over the system's own, if they lower its first determinant by much."""
    n, electrons = system.n_orbitals, (system.n_alpha, system.n_beta)
    occupations = filling(n, *electrons).astype(float)
    with lib.with_omp_threads(1):
        field = field_on_integrals(system.one_body, ao2mo.restore(8, system.two_body, n), 0.0, *electrons)
        relaxed = relaxed_field(field, np.eye(n), occupations)
        if relaxed is None or relaxed.e_tot > system.diagonal().energies(occupations) - _WORTH_RELAXING:
            return None
        return canonical_orbitals(relaxed).coefficients


def _numbered(system: System, irreps: Integers, first: int, generators: int) -> System:
    if not generators:
        return system
    names, group = tuple(f"({first + i})" for i in range(2**generators)), " x ".join(["Z2"] * generators)
    return symmetrised(replace(system, orbital_irreps=irreps, irrep_names=names, point_group=group))
