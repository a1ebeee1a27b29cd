"""Operators on lists of determinants, which are integers as in `qvqa.fermions.ansatz`."""

from itertools import combinations

import numpy as np
from scipy import sparse

from qvqa.arrays import Floats, Integers
from qvqa.fermions.system import System

_CHUNK = 2**19  # the most elements in a temporary array


def occupied(determinant: int) -> list[int]:
    return [bit for bit in range(determinant.bit_length()) if determinant >> bit & 1]


def mask(spin_orbitals: tuple[int, ...]) -> int:
    return sum(1 << bit for bit in spin_orbitals)


def hartree_fock(system: System) -> int:
    return (1 << system.n_alpha) - 1 | ((1 << system.n_beta) - 1) << system.n_orbitals


def strings(n_orbitals: int, electrons: int) -> Integers:
    """Every way to place the electrons of one spin, ascending."""
    return np.sort(np.fromiter(map(mask, combinations(range(n_orbitals), electrons)), np.int64))


def all_determinants(system: System) -> Integers:
    """Every determinant with the system's electron counts, ascending."""
    n = system.n_orbitals
    return (strings(n, system.n_beta)[:, None] << n | strings(n, system.n_alpha)).ravel()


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


def spin_raising(determinants: Integers, n_orbitals: int) -> sparse.csr_array:
    """S_+, from these determinants to those that it reaches."""
    terms = [excite(determinants, (n_orbitals + p,), (p,)) for p in range(n_orbitals)]
    columns, images, signs = (np.concatenate(part) for part in zip(*terms, strict=True))
    raised, rows = np.unique(images, return_inverse=True)
    return sparse.csr_array((signs, (rows, columns)), shape=(len(raised), len(determinants)))


def spin_squared(determinants: Integers, n_orbitals: int) -> sparse.csr_array:
    """S^2 = S_- S_+ + S_z (S_z + 1), between determinants that share their S_z."""
    raising = spin_raising(determinants, n_orbitals)
    s_z = sum(0.5 if bit < n_orbitals else -0.5 for bit in occupied(int(determinants[0])))
    return sparse.csr_array(raising.T @ raising + s_z * (s_z + 1) * sparse.eye_array(len(determinants)))


def diagonal(determinants: Integers, system: System) -> Floats:
    """<D|H|D> for each determinant, without the constant."""
    n = system.n_orbitals
    parts = np.array_split(determinants, 1 + 2 * n * len(determinants) // _CHUNK)
    spins = ((_bits(part, n), _bits(part >> n, n)) for part in parts)
    return np.concatenate([system.diagonal().determinants(*pair) for pair in spins])


def hamiltonian(bras: Integers, kets: Integers, system: System) -> sparse.csr_array:
    """<bra|H|ket> by the Slater-Condon rules, without the constant. All have the same electron counts."""
    parts = np.array_split(bras, 1 + len(bras) * len(kets) // _CHUNK)
    blocks = [_rows(part, kets, system) for part in parts]
    return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")


def _rows(bras: Integers, kets: Integers, system: System) -> sparse.csr_array:
    changed = np.bitwise_count(bras[:, None] ^ kets).ravel()
    coupled = np.flatnonzero(changed <= 4)
    rows, columns = np.divmod(coupled, max(len(kets), 1))
    values, changed = np.empty(len(coupled)), changed[coupled]
    values[changed == 0] = diagonal(kets[columns[changed == 0]], system)
    for bits, rule in ((2, _single_elements), (4, _double_elements)):
        if (chosen := np.flatnonzero(changed == bits)).size:
            values[chosen] = rule(bras[rows[chosen]], kets[columns[chosen]], system)
    kept = abs(values) > 1e-15
    starts = np.searchsorted(rows[kept], np.arange(len(bras) + 1))
    return sparse.csr_array((values[kept], columns[kept], starts), shape=(len(bras), len(kets)))


def _single_elements(bras: Integers, kets: Integers, system: System) -> Floats:
    """h_ai + sum_k <ak||ik> over the electrons k that stay."""
    n, shared, hole, particle = system.n_orbitals, bras & kets, kets & ~bras, bras & ~kets
    (is_down, i), a = np.divmod(_position(hole), n), _position(particle) % n
    coulomb, exchange = (np.einsum(pattern, system.two_body)[a, i] for pattern in ("aikk->aik", "akki->aik"))
    alike, unlike = _bits(shared >> n * is_down, n), _bits(shared >> n * (1 - is_down), n)
    field = (alike * (coulomb - exchange) + unlike * coulomb).sum(axis=1)
    return np.asarray(parities(shared & (hole - 1 ^ particle - 1)) * (system.one_body[a, i] + field))


def _double_elements(bras: Integers, kets: Integers, system: System) -> Floats:
    """<ab||ij> for i < j and a < b, so that a has the spin of i, and b that of j."""
    holes, particles = kets & ~bras, bras & ~kets
    moved = np.array([holes & -holes, holes & holes - 1, particles & -particles, particles & particles - 1])
    spins, (i, j, a, b) = np.divmod(_position(moved), system.n_orbitals)
    values = system.two_body[a, i, b, j] - (spins[0] == spins[1]) * system.two_body[a, j, b, i]
    return np.asarray(parities(bras & kets & np.bitwise_xor.reduce(moved - 1)) * values)


def _position(single_bits: Integers) -> Integers:
    return np.bitwise_count(single_bits - 1).astype(np.int64)


def _bits(masks: Integers, width: int) -> Floats:
    return np.asarray(masks[:, None] >> np.arange(width) & 1, dtype=np.float64)
