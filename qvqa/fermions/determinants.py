"""Operators on lists of determinants, which are integers as in `qvqa.fermions.ansatz`."""

from itertools import combinations

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats, Integers
from qvqa.compiled import kernel
from qvqa.fermions.system import System


def occupied(determinant: int) -> list[int]:
    return [bit for bit in range(determinant.bit_length()) if determinant >> bit & 1]


def mask(spin_orbitals: tuple[int, ...]) -> int:
    return sum(1 << bit for bit in spin_orbitals)


def hartree_fock(system: System) -> int:
    return (1 << system.n_alpha) - 1 | ((1 << system.n_beta) - 1) << system.n_orbitals


def all_determinants(system: System) -> Integers:
    """Every determinant with the system's electron counts, ascending."""
    up, down = (
        np.array([mask(chosen) for chosen in combinations(range(system.n_orbitals), count)], dtype=np.int64)
        for count in (system.n_alpha, system.n_beta)
    )
    return np.sort((down[:, None] << system.n_orbitals | up).ravel())


def irreps_of(determinants: Integers, system: System) -> Integers:
    irreps = np.zeros_like(determinants)
    for bit, irrep in enumerate(np.tile(system.orbital_irreps, 2)):
        irreps ^= (determinants >> bit & 1) * irrep
    return irreps


def irrep_of(spin_orbitals: tuple[int, ...] | list[int], system: System) -> int:
    irrep = 0
    for bit in spin_orbitals:
        irrep ^= int(system.orbital_irreps[bit % system.n_orbitals])
    return irrep


def excite(
    determinants: Integers, source: tuple[int, ...], target: tuple[int, ...], fermionic: bool = True
) -> tuple[Integers, Integers, Floats]:
    """T of `Rotation`: the positions of the determinants that survive it, their images, and the signs."""
    emptied, filled = mask(source), mask(target)
    positions = np.flatnonzero(determinants & (emptied | filled) == emptied)
    string, sign = parity_string(source, target) if fermionic else (0, 1)
    survivors = determinants[positions]
    return positions, survivors ^ emptied ^ filled, sign * parities(survivors & string)


def parity_string(source: tuple[int, ...], target: tuple[int, ...]) -> tuple[int, int]:
    """(string, sign) such that T|D> = sign * (-1)^(D's electrons in string) |D'>, wherever T acts.

    The string holds none of T's own spin orbitals, so the same factor serves for T^dagger on D'.
    """
    string, crossings, own = 0, 0, mask(source)
    for bit in (*source, *reversed(target)):
        below = (1 << bit) - 1
        string, crossings, own = string ^ below, crossings + (own & below).bit_count(), own ^ 1 << bit
    return string & ~(mask(source) | mask(target)), -1 if crossings & 1 else 1


def parities(bits: Integers) -> Floats:
    """-1 where an odd number of bits is set, and +1 elsewhere."""
    return np.asarray(1.0 - 2.0 * (np.bitwise_count(bits) & 1))


def spin_squared(determinants: Integers, n_orbitals: int) -> sparse.csr_array:
    """S^2 = S_- S_+ + S_z (S_z + 1), between determinants that share their S_z."""
    terms = [excite(determinants, (n_orbitals + p,), (p,)) for p in range(n_orbitals)]
    columns, images, signs = (np.concatenate(part) for part in zip(*terms, strict=True))
    raised, rows = np.unique(images, return_inverse=True)
    raising = sparse.csr_array((signs, (rows, columns)), shape=(len(raised), len(determinants)))
    s_z = sum(0.5 if bit < n_orbitals else -0.5 for bit in occupied(int(determinants[0])))
    return sparse.csr_array(raising.T @ raising + s_z * (s_z + 1) * sparse.eye_array(len(determinants)))


def hamiltonian(bras: Integers, kets: Integers, system: System) -> sparse.csr_array:
    """<bra|H|ket> by the Slater-Condon rules, without the constant."""
    one_body, two_body = np.ascontiguousarray(system.one_body), np.ascontiguousarray(system.two_body)
    return sparse.csr_array(_hamiltonian(bras, kets, one_body, two_body), shape=(len(bras), len(kets)))


def diagonal(determinants: Integers, system: System) -> Floats:
    """<D|H|D> for each determinant, without the constant."""
    coulomb, exchange = np.einsum("ppqq->pq", system.two_body), np.einsum("pqqp->pq", system.two_body)
    pairs = np.block([[coulomb - exchange, coulomb], [coulomb, coulomb - exchange]])
    return _pair_sums(determinants, pairs + np.diag(np.tile(np.diag(system.one_body), 2)))


@kernel
def _popcount(bits: int) -> int:
    # LLVM turns this loop into one instruction.
    count = 0
    while bits:
        bits &= bits - 1
        count += 1
    return count


@kernel
def _lowest(bits: int) -> int:
    return _popcount((bits & -bits) - 1)


@kernel
def _pair_sums(determinants: Integers, pairs: Floats) -> Floats:
    """The sum of pairs[i, j] over each determinant's occupied i <= j."""
    sums = np.zeros(len(determinants))
    for position, rest in enumerate(determinants):
        while rest:
            i, partners = _lowest(rest), rest
            while partners:
                sums[position] += pairs[i, _lowest(partners)]
                partners &= partners - 1
            rest &= rest - 1
    return sums


@kernel
def _antisymmetrised(a: int, b: int, i: int, j: int, two_body: Floats) -> float:
    """<ab||ij> over spin orbitals."""
    n = len(two_body)
    value = 0.0
    if (a < n) == (i < n) and (b < n) == (j < n):
        value += two_body[a % n, i % n, b % n, j % n]
    if (a < n) == (j < n) and (b < n) == (i < n):
        value -= two_body[a % n, j % n, b % n, i % n]
    return value


@kernel
def _element(bra: int, ket: int, one_body: Floats, two_body: Floats) -> float:
    n = len(one_body)
    holes, particles, shared = ket & ~bra, bra & ~ket, bra & ket
    value = 0.0
    if holes == 0:
        for i in range(2 * n):
            if ket >> i & 1:
                value += one_body[i % n, i % n]
                for j in range(i):
                    if ket >> j & 1:
                        value += _antisymmetrised(i, j, i, j, two_body)
        return value
    i, a = _lowest(holes), _lowest(particles)
    crossings = _popcount(shared & ((1 << i) - 1 ^ (1 << a) - 1))
    if _popcount(holes) == 1:
        value = one_body[a % n, i % n]
        for k in range(2 * n):
            if shared >> k & 1:
                value += _antisymmetrised(a, k, i, k, two_body)
    else:
        j, b = _lowest(holes ^ 1 << i), _lowest(particles ^ 1 << a)
        crossings += _popcount(shared & ((1 << j) - 1 ^ (1 << b) - 1))
        value = _antisymmetrised(a, b, i, j, two_body)
    return -value if crossings & 1 else value


@kernel
def _hamiltonian(
    bras: Integers, kets: Integers, one_body: Floats, two_body: Floats
) -> tuple[Floats, Integers, Integers]:
    capacity = 0
    for bra in bras:
        for ket in kets:
            capacity += _popcount(bra ^ ket) <= 4
    values = np.empty(capacity)
    columns = np.empty(capacity, dtype=np.int64)
    starts = np.zeros(len(bras) + 1, dtype=np.int64)
    filled = 0
    for row in range(len(bras)):
        for column in range(len(kets)):
            if _popcount(bras[row] ^ kets[column]) <= 4:
                values[filled] = _element(bras[row], kets[column], one_body, two_body)
                columns[filled] = column
                filled += abs(values[filled]) > 1e-15
        starts[row + 1] = filled
    return values[:filled], columns[:filled], starts
