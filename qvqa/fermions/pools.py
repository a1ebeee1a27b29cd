"""Single and double excitations, grouped into generators that take one angle each."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats, Integers
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.fermions.determinants import irrep_of, mask
from qvqa.fermions.system import System

Generator = tuple[Rotation, ...]  # all with parameter 0


def extended(ansatz: Ansatz, generators: Iterable[Generator]) -> Ansatz:
    """The ansatz followed by the generators, each with a new angle."""
    added = tuple(
        rotation._replace(parameter=parameter)
        for parameter, generator in enumerate(generators, ansatz.n_parameters)
        for rotation in generator
    )
    return Ansatz(ansatz.n_orbitals, ansatz.reference, ansatz.rotations + added)


class Pool:
    """Every generator that keeps the point group and, if `spin_flip`, the parity under spin reversal."""

    def __init__(self, system: System, spin_flip: bool) -> None:
        excitations = _symmetric_excitations(system)
        self.generators = (
            list(_spin_flip_generators(excitations, system.n_orbitals))
            if spin_flip
            else [(excitation,) for excitation in excitations]
        )
        terms = [(owner, rotation) for owner, group in enumerate(self.generators) for rotation in group]
        self._owners = np.array([owner for owner, _ in terms], dtype=np.int64)
        self._factors = np.array([rotation.factor for _, rotation in terms])
        self._sources = np.array([mask(rotation.source) for _, rotation in terms], dtype=np.int64)
        self._targets = np.array([mask(rotation.target) for _, rotation in terms], dtype=np.int64)
        self._strings = np.array([_parity_string(rotation) for _, rotation in terms], dtype=np.int64)

    def tangents(self, determinants: Integers, amplitudes: Floats) -> tuple[sparse.csr_array, Integers]:
        """G|psi> for each generator G, as rows over the returned determinants."""
        involved, moved = self._sources | self._targets, self._sources ^ self._targets
        rows, images, values = [], [], []
        for determinant, amplitude in zip(determinants, amplitudes, strict=True):
            filled = determinant & involved
            acting = np.flatnonzero((filled == self._sources) | (filled == self._targets))
            crossings = np.bitwise_count(determinant & ~moved[acting] & self._strings[acting])
            is_adjoint = filled[acting] == self._targets[acting]
            rows.append(self._owners[acting])
            images.append(determinant ^ moved[acting])
            values.append(
                amplitude * self._factors[acting] * np.where((crossings + is_adjoint) & 1, -1.0, 1.0)
            )
        reached, columns = np.unique(np.concatenate(images), return_inverse=True)
        entries = (np.concatenate(values), (np.concatenate(rows), columns))
        return sparse.csr_array(entries, shape=(len(self.generators), len(reached))), reached

    def activities(self, determinants: Integers, amplitudes: Floats) -> Floats:
        """About |G psi|^2: the weight of the determinants that each generator moves."""
        involved = self._sources | self._targets
        weights = np.zeros(len(involved))
        for determinant, amplitude in zip(determinants, amplitudes, strict=True):
            filled = determinant & involved
            weights += amplitude**2 * ((filled == self._sources) | (filled == self._targets))
        return np.asarray(
            np.bincount(self._owners, weights * abs(self._factors), len(self.generators)), float
        )


def _parity_string(rotation: Rotation) -> int:
    """The spin orbitals whose electrons change the sign of an excitation with ascending indices."""
    string = 0
    for bit in rotation.source + rotation.target:
        string ^= (1 << bit) - 1
    return string


def _symmetric_excitations(system: System) -> Iterator[Rotation]:
    """Generalised doubles, singles, and singles with a spectator, once for each pair of T and its adjoint."""
    n = system.n_orbitals
    for rank in (2, 1):
        alike = defaultdict(list)
        for bits in combinations(range(2 * n), rank):
            alike[irrep_of(bits, system), sum(bit < n for bit in bits)].append(bits)
        for group in alike.values():
            for source, target in combinations(group, 2):
                if not mask(source) & mask(target):
                    yield Rotation(source, target, 0)
    # Only these can tell apart the determinants of an open-shell reference that share an electron.
    for group in alike.values():
        for (i,), (a,) in combinations(group, 2):
            yield from (Rotation((i, k), (a, k), 0) for k in range(2 * n) if k not in (i, a))


def _spin_flip_generators(excitations: Iterable[Rotation], n_orbitals: int) -> Iterator[Generator]:
    """Ties each excitation to its image under spin reversal, which keeps singlets apart from triplets."""
    for excitation in excitations:
        image = _spin_flipped(excitation, n_orbitals)
        if image == excitation:
            yield (excitation,)
        elif image[:2] <= excitation[:2]:
            continue  # listed under its image, or odd under the reversal
        elif not mask(excitation.source + excitation.target) & mask(image.source + image.target):
            yield (excitation, image)
        else:
            # These two do not commute. Split symmetrically, they keep the parity up to third order.
            half = excitation._replace(factor=0.5)
            yield (half, image, half)


def _spin_flipped(excitation: Rotation, n_orbitals: int) -> Rotation:
    factor, sides = 1.0, []
    for bits in excitation[:2]:
        flipped = [(bit + n_orbitals) % (2 * n_orbitals) for bit in bits]
        ordered = flipped if excitation.source[-1] == excitation.target[-1] else sorted(flipped)
        sides.append(tuple(ordered))
        factor *= 1.0 if flipped == ordered else -1.0
    source, target = sides
    return Rotation(source, target, 0, factor) if source < target else Rotation(target, source, 0, -factor)
