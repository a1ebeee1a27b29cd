"""Single and double excitations, grouped into generators that take one angle each."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats, Integers
from qvqa.fermions.ansatz import Ansatz, Rotation
from qvqa.fermions.determinants import irrep_of, mask, parities, parity_string
from qvqa.fermions.system import System

Generator = tuple[Rotation, ...]  # all with parameter 0


def extended(ansatz: Ansatz, generators: Iterable[Generator]) -> Ansatz:
    """The ansatz followed by the generators, each with a new angle."""
    return inserted(ansatz, ((len(ansatz.rotations), generator) for generator in generators))


def inserted(ansatz: Ansatz, placed: Iterable[tuple[int, Generator]]) -> Ansatz:
    """The ansatz with each generator after so many of its rotations. The new angles come last, in order."""
    rotations, done = ansatz.rotations[:0], 0
    for parameter, (place, generator) in sorted(
        enumerate(placed, ansatz.n_parameters), key=lambda p: p[1][0]
    ):
        added = tuple(Rotation(source, target, parameter, factor) for source, target, _, factor in generator)
        rotations, done = rotations + ansatz.rotations[done:place] + added, place
    return Ansatz(ansatz.n_orbitals, ansatz.reference, rotations + ansatz.rotations[done:], ansatz.fermionic)


class Pool:
    """Every generator that keeps the point group and, if `spin_flip`, the parity under spin reversal.

    Unless `fermionic`, they are qubit singles and coupled exchanges, which keep no spin symmetry but S_z.
    """

    def __init__(self, system: System, spin_flip: bool, fermionic: bool = True) -> None:
        self.generators = list(_generators(system, spin_flip, fermionic))
        rotations = [rotation for generator in self.generators for rotation in generator]
        signs = [parity_string(r.source, r.target) if fermionic else (0, 1) for r in rotations]
        self._owners = np.repeat(np.arange(len(self.generators)), [len(group) for group in self.generators])
        self._factors = np.array([r.factor * sign for r, (_, sign) in zip(rotations, signs, strict=True)])
        self._strings = np.array([string for string, _ in signs], dtype=np.int64)
        self._sources = np.array([mask(rotation.source) for rotation in rotations], dtype=np.int64)
        self._targets = np.array([mask(rotation.target) for rotation in rotations], dtype=np.int64)
        gates = np.array([usual_gates(rotation, fermionic) for rotation in rotations])
        # The CNOTs of each generator under Jordan-Wigner, where no control can be dropped.
        self.gates = np.bincount(
            self._owners, gates + 2 * np.bitwise_count(self._strings), len(self.generators)
        )

    def tangents(self, determinants: Integers, amplitudes: Floats) -> tuple[sparse.csr_array, Integers]:
        """G|psi> for each generator G, as rows over the returned determinants."""
        terms, positions = self._acting(determinants)
        before, sources = determinants[positions], self._sources[terms]
        values = amplitudes[positions] * self._factors[terms] * parities(before & self._strings[terms])
        values[before & sources != sources] *= -1  # moved by -T^dagger
        reached, columns = np.unique(before ^ sources ^ self._targets[terms], return_inverse=True)
        entries = (values, (self._owners[terms], columns))
        return sparse.csr_array(entries, shape=(len(self.generators), len(reached))), reached

    def activities(self, determinants: Integers, amplitudes: Floats) -> Floats:
        """About |G psi|^2: the weight of the determinants that each generator moves."""
        terms, positions = self._acting(determinants)
        weights = amplitudes[positions] ** 2 * abs(self._factors[terms])
        return np.asarray(np.bincount(self._owners[terms], weights, len(self.generators)), float)

    def _acting(self, determinants: Integers) -> tuple[Integers, Integers]:
        """Each pair of a rotation and the position of a determinant that it moves."""
        involved, terms = self._sources | self._targets, []
        for determinant in determinants:
            filled = determinant & involved
            terms.append(np.flatnonzero((filled == self._sources) | (filled == self._targets)))
        return np.concatenate(terms), np.repeat(np.arange(len(terms)), [len(own) for own in terms])


def usual_gates(rotation: Rotation, fermionic: bool) -> float:
    """Its CNOTs without the parity string. The qubit pool's doubles come in pairs, which share nine."""
    if len(rotation.source) == 1:
        return 2.0
    return 5.0 if rotation.source[-1] == rotation.target[-1] else 13.0 if fermionic else 4.5


def _generators(system: System, spin_flip: bool, fermionic: bool) -> Iterable[Generator]:
    if not fermionic:
        return _qubit_generators(system)
    excitations = [*_excitations(system, 2), *_excitations(system, 1), *_controlled_singles(system)]
    if spin_flip:
        return _spin_flip_generators(excitations, system.n_orbitals)
    return ((excitation,) for excitation in excitations)


def _excitations(system: System, rank: int) -> Iterator[Rotation]:
    """Generalised singles or doubles that keep the point group, once for each pair of T and its adjoint."""
    n, alike = system.n_orbitals, defaultdict(list)
    for bits in combinations(range(2 * n), rank):
        alike[irrep_of(bits, system), sum(bit < n for bit in bits)].append(bits)
    for group in alike.values():
        for source, target in combinations(group, 2):
            if source[0] not in target and source[-1] not in target:
                yield Rotation(source, target, 0)


def _controlled_singles(system: System) -> Iterator[Rotation]:
    """Only these can tell apart the determinants of an open-shell reference that share an electron."""
    for (i,), (a,), *_ in _excitations(system, 1):
        yield from (Rotation((i, k), (a, k), 0) for k in range(2 * system.n_orbitals) if k not in (i, a))


def _qubit_generators(system: System) -> Iterator[Generator]:
    """Singles, and the sum and the difference of each two doubles on the same four spin orbitals.

    Those are the coupled exchange operators of Ramoa and co-workers (arXiv:2407.08696).
    """
    yield from ((single,) for single in _excitations(system, 1))
    doubles = defaultdict(list)
    for double in _excitations(system, 2):
        doubles[double.moved].append(double)
    for group in doubles.values():
        for first, second in combinations(group, 2):
            yield from ((first, second._replace(factor=sign)) for sign in (1.0, -1.0))


def _spin_flip_generators(excitations: Iterable[Rotation], n_orbitals: int) -> Iterator[Generator]:
    """Ties each excitation to its image under spin reversal, which keeps singlets apart from triplets."""
    for excitation in excitations:
        image = _spin_flipped(excitation, n_orbitals)
        if image == excitation:
            yield (excitation,)
        elif image[:2] <= excitation[:2]:
            continue  # listed under its image, or odd under the reversal
        elif not (excitation.moved & image.involved or image.moved & excitation.involved):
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
