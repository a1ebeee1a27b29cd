"""The electronic problem that chemistry hands to the method: integrals over the active orbitals."""

from dataclasses import dataclass
from math import comb

from qvqa.arrays import Floats, Integers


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
    dipole: Floats | None = None  # (3, n, n) position integrals in bohr; an FCIDUMP has none
    warnings: tuple[str, ...] = ()

    @property
    def n_orbitals(self) -> int:
        return len(self.one_body)

    @property
    def n_determinants(self) -> int:
        return comb(self.n_orbitals, self.n_alpha) * comb(self.n_orbitals, self.n_beta)
