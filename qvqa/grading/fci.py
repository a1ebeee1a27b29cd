"""Exact energies from PySCF's full CI, which shares no Hamiltonian with the built-in simulator."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy import linalg

from qvqa.arrays import Floats, Integers
from qvqa.fermions import determinants as operators
from qvqa.fermions.system import System
from qvqa.grading.davidson import GUARD_ROOTS, lowest_eigenvalues

_MOST_DENSE = 700  # determinants of one irrep
_DENSE_PER_ROOT = 40  # or so many for each wanted root
_GUESS_DETERMINANTS = 300
_NOISE = 0.1  # of each first vector, so that none lacks a symmetry that the point group does not show


def exact_energies(
    system: System, count: int, multiplicity: int | None, irreps: Mapping[int, int] | None = None
) -> list[float] | None:
    """The lowest energies of this multiplicity, or so many of each irrep; None if they did not converge."""
    space = _FullCI(system, multiplicity)
    energies: list[float] = []
    for irrep, roots in (irreps or dict.fromkeys(space.irreps_by_energy(), count)).items():
        cut = energies[count - 1] if len(energies) >= count and not irreps else np.inf
        if (found := space.lowest(irrep, roots, cut)) is None:
            return None
        energies = sorted([*energies, *found.tolist()])
    return [system.constant + energy for energy in energies[:count]]


class _FullCI:
    """All determinants in PySCF's order. A multiplicity is sought at S_z = S, where no lower one exists."""

    def __init__(self, system: System, multiplicity: int | None) -> None:
        from pyscf import fci

        self._fci, self._system, self._one_spin = fci, system, multiplicity is not None
        n, total = system.n_orbitals, system.n_alpha + system.n_beta
        up = system.n_alpha if multiplicity is None else (total + multiplicity - 1) // 2
        self._shape = n, (up, total - up)
        self._integrals = np.ascontiguousarray(system.one_body), np.ascontiguousarray(system.two_body)
        self._determinants = (
            operators.strings(n, up)[:, None] | operators.strings(n, total - up) << n
        ).ravel()
        self._irreps = operators.irreps_of(self._determinants, system)
        self._diagonal = np.asarray(fci.direct_spin1.make_hdiag(*self._integrals, *self._shape)).ravel()

    def irreps_by_energy(self) -> list[int]:
        """The likeliest first, so that the others need less precision."""
        irreps = np.unique(self._irreps).tolist()
        return sorted(irreps, key=lambda irrep: self._diagonal[self._irreps == irrep].min())

    def lowest(self, irrep: int, roots: int, cut: float) -> Floats | None:
        """Those above `cut` are rough."""
        members = np.flatnonzero(self._irreps == irrep)
        if len(members) <= max(_MOST_DENSE, _DENSE_PER_ROOT * roots):
            return self._diagonalised(members, roots) if len(members) else np.empty(0)
        project = self._spin_projector(members)
        start = self._first_vectors(members, roots + GUARD_ROOTS, project)
        return lowest_eigenvalues(
            lambda vector: self._product(irrep, members, vector),
            self._diagonal[members],
            start,
            project,
            roots,
            cut,
        )

    def _diagonalised(self, members: Integers, roots: int) -> Floats:
        matrix = self._matrix(members)
        ceiling = abs(matrix).sum(axis=1).max() + 1
        if self._one_spin:
            # S_- S_+ is at least 2 on every higher spin, which lifts it above the whole spectrum.
            raising = operators.spin_raising(self._determinants[members], self._system.n_orbitals)
            matrix += ceiling * (raising.T @ raising).toarray()
        lowest = linalg.eigvalsh(matrix, subset_by_index=(0, min(roots, len(members)) - 1))
        return np.asarray(lowest[lowest < ceiling])

    def _matrix(self, members: Integers) -> Floats:
        """H among these determinants, which ascend. PySCF picks those of the lowest diagonal."""
        diagonal = np.full(len(self._diagonal), np.inf)
        diagonal[members] = self._diagonal[members]
        picked, matrix = self._fci.direct_spin1.pspace(*self._integrals, *self._shape, diagonal, len(members))
        return np.asarray(matrix[np.ix_(order := np.argsort(picked), order)])

    @cached_property
    def _operator(self) -> tuple[Floats, list[Integers]]:
        n, electrons = self._shape
        links = [self._fci.cistring.gen_linkstr_index_trilidx(range(n), count) for count in electrons]
        return self._fci.direct_spin1.absorb_h1e(*self._integrals, n, electrons, 0.5), links

    def _product(self, irrep: int, members: Integers, vector: Floats) -> Floats:
        whole, (integrals, links) = np.zeros(len(self._diagonal)), self._operator
        whole[members] = vector
        image = self._fci.direct_spin1_symm.contract_2e(
            integrals, whole, *self._shape, links, self._system.orbital_irreps, irrep
        )
        return np.asarray(image).ravel()[members]

    def _spin_projector(self, members: Integers) -> Callable[[Floats], Floats]:
        """Löwdin's, for vectors in rows: each factor removes one higher spin."""
        if not self._one_spin:
            return lambda vectors: vectors
        n, (up, down) = self._shape
        raising = operators.spin_raising(self._determinants[members], n)

        def project(vectors: Floats) -> Floats:
            columns = vectors.T
            for higher in range(min(down, n - up), 0, -1):
                columns = columns - raising.T @ (raising @ columns) / (higher * (up - down + higher + 1))
            return columns.T

        return project

    def _first_vectors(self, members: Integers, count: int, project: Callable[[Floats], Floats]) -> Floats:
        """The lowest roots among the lowest determinants, those of the wanted spin first, with some noise."""
        diagonal = self._diagonal[members]
        low = np.sort(np.argsort(diagonal, kind="stable")[: max(_GUESS_DETERMINANTS, 3 * count)])
        guesses = np.zeros((3 * count, len(members)))
        guesses[:, low] = linalg.eigh(self._matrix(members[low]), subset_by_index=(0, 3 * count - 1))[1].T
        is_other_spin = [np.linalg.norm(project(guess)) < 0.5 for guess in guesses]
        noise = np.random.default_rng(0).normal(size=(count, len(members)))
        noise /= (diagonal - diagonal.min() + 0.3) ** 3
        noise *= _NOISE / np.linalg.norm(noise, axis=1, keepdims=True)
        return project(guesses[np.argsort(is_other_spin, kind="stable")[:count]] + noise)
