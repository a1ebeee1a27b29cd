"""The electronic problem that chemistry hands to the method: integrals over the active orbitals."""

from dataclasses import dataclass
from math import comb

import numpy as np

from qvqa.arrays import Floats, Integers


def filling(orbitals: int, n_alpha: int, n_beta: int) -> Integers:
    """The occupations, 2, 1 or 0, of the determinant that fills the first orbitals."""
    return (np.arange(orbitals) < n_alpha).astype(np.int64) + (np.arange(orbitals) < n_beta)


@dataclass(frozen=True, eq=False)
class Diagonal:
    """The integrals that the energy of an occupation needs: h_pp, (pp|qq) and (pq|qp)."""

    bare: Floats
    coulomb: Floats
    exchange: Floats

    def determinants(self, up: Floats, down: Floats) -> Floats:
        """<D|H|D> without the constant. The last axis of `up` and `down` holds each orbital's 0 or 1."""
        both = up + down
        repulsion = (both @ self.coulomb) * both - (up @ self.exchange) * up - (down @ self.exchange) * down
        return np.asarray(both @ self.bare + repulsion.sum(axis=-1) / 2)

    def energies(self, occupations: Floats | Integers, multiplicity: int | Integers | None = None) -> Floats:
        """For each row of 0, 1 and 2, the mean energy of its states of that spin, without the constant.

        The default is the highest spin. In a lower one, each pair of open shells loses exchange alike.
        """
        highest = self.determinants((occupations > 0).astype(float), (occupations > 1).astype(float))
        if multiplicity is None:
            return highest
        is_open = 1.0 * (occupations == 1)
        n_open = is_open.sum(axis=-1)
        open_exchange = np.sum(is_open @ self.exchange * is_open, axis=-1) - is_open @ np.diag(self.exchange)
        lost = ((n_open + 1) ** 2 - multiplicity**2) / (4 * np.maximum(n_open * (n_open - 1), 1))
        return np.asarray(highest + lost * open_exchange)

    def orbital_energies(self, occupations: Floats | Integers) -> Floats:
        """The diagonal of the Fock matrix, averaged over the spins."""
        return np.asarray(self.bare + occupations @ (self.coulomb - self.exchange / 2))

    def lowest_occupation(self, n_alpha: int, n_beta: int) -> Integers:
        """The best high-spin determinant, by descent from the first orbitals and from the lowest h_pp."""
        as_listed = filling(len(self.bare), n_alpha, n_beta)
        starts = as_listed, as_listed[np.argsort(np.argsort(self.bare, kind="stable"))]
        return min(map(self._descend, starts), key=lambda found: float(self.energies(found).round(8)))

    def _descend(self, occupations: Integers) -> Integers:
        """Exchanges two orbitals' occupations for as long as that lowers the energy."""
        while True:
            p, q = np.nonzero(occupations[:, None] > occupations)
            swaps, rows = np.tile(occupations, (len(p) + 1, 1)), np.arange(1, len(p) + 1)
            swaps[rows, p], swaps[rows, q] = occupations[q], occupations[p]
            energies = self.energies(swaps)
            if energies.min() > energies[0] - 1e-8:
                return occupations
            occupations = swaps[energies.argmin()]


@dataclass(frozen=True, eq=False)
class System:
    """H = constant + sum_pq h_pq E_pq + 1/2 sum_pqrs (pq|rs) (E_pq E_rs - delta_qr E_ps), all real.

    The Hartree-Fock determinant fills the first `n_alpha` and `n_beta` orbitals; `n_alpha >= n_beta`.
    """

    one_body: Floats  # (n, n), with the frozen electrons' field
    two_body: Floats  # (n, n, n, n), in chemists' order
    constant: float  # nuclear repulsion and frozen-core energy
    n_alpha: int
    n_beta: int
    orbital_irreps: Integers  # (n,): 0 to 7, where a product of irreps is XOR; zeros without symmetry
    irrep_names: tuple[str, ...] = ("A",)  # by irrep number
    point_group: str = "C1"  # the Abelian group that those irreps belong to
    dipole: Floats | None = None  # (3, n, n) position integrals along the user's axes; an FCIDUMP has none
    warnings: tuple[str, ...] = ()
    core_potentials: tuple[tuple[str, str], ...] = ()  # elements, each with its potential's name
    fixed_dipole: Floats | None = None  # (3,): the nuclei's and the inactive electrons' dipole moment

    @property
    def n_orbitals(self) -> int:
        return len(self.one_body)

    @property
    def n_determinants(self) -> int:
        return comb(self.n_orbitals, self.n_alpha) * comb(self.n_orbitals, self.n_beta)

    def diagonal(self) -> Diagonal:
        """What the energies of determinants and occupations are computed from."""
        coulomb, exchange = np.einsum("ppqq->pq", self.two_body), np.einsum("pqqp->pq", self.two_body)
        return Diagonal(np.diag(self.one_body), coulomb, exchange)
