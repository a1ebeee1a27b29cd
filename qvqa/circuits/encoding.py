"""How determinants are written on qubits.

Under every mapping a qubit holds the parity of some spin orbitals' electrons. A symmetry fixes such a parity,
and a qubit that then follows from the others is left out. Sets of qubits or spin orbitals are bit masks.
"""

from dataclasses import dataclass
from functools import lru_cache

from qvqa.config.backend import Mapping
from qvqa.fermions.determinants import occupied

Symmetry = tuple[int, int]  # spin orbitals, and the parity of the electrons in them


@dataclass(frozen=True, eq=False)
class Encoding:
    """Spin orbital k holds parity(state & readers[k]) XOR bit k of `offset` electrons."""

    qubits: tuple[int, ...]  # the spin orbitals whose parity each one holds
    readers: tuple[int, ...]
    offset: int
    symmetries: tuple[Symmetry, ...]

    @property
    def n_qubits(self) -> int:
        return len(self.qubits)

    def encode(self, spin_orbitals: int) -> int:
        """A determinant's basis state; equally, the qubits that flip when these spin orbitals do."""
        return sum(parity(held & spin_orbitals) << qubit for qubit, held in enumerate(self.qubits))

    def z_string(self, spin_orbitals: int) -> tuple[int, int]:
        """(-1)^(electrons in these spin orbitals), as the qubits that get a Z and a sign."""
        qubits = 0
        for bit in occupied(spin_orbitals):
            qubits ^= self.readers[bit]
        return qubits, 1 - 2 * parity(spin_orbitals & self.offset)


def parity(bits: int) -> int:
    return bits.bit_count() & 1


@lru_cache(maxsize=256)
def make_encoding(n_orbitals: int, mapping: Mapping, symmetries: tuple[Symmetry, ...] = ()) -> Encoding:
    """The mapping without the qubits that the symmetries fix. One always stays: a circuit needs it."""
    size = 2 * n_orbitals
    known = _Parities()
    used: list[Symmetry] = []
    for spin_orbitals, value in symmetries:
        if len(used) < size - 1 and known.add(spin_orbitals, value):
            used.append((spin_orbitals, value))
    qubits: list[int] = []
    for bit in range(size):
        if known.add(held := _held_by(bit, mapping), 2 << len(qubits)):
            qubits.append(held)
    solutions = [known.reduce(1 << bit, 0)[1] for bit in range(size)]
    offset = sum((solution & 1) << bit for bit, solution in enumerate(solutions))
    return Encoding(tuple(qubits), tuple(solution >> 1 for solution in solutions), offset, tuple(used))


def _held_by(qubit: int, mapping: Mapping) -> int:
    first = {"parity": 0, "bravyi-kitaev": qubit & qubit + 1}.get(mapping, qubit)
    return (2 << qubit) - (1 << first)


class _Parities:
    """Gaussian elimination modulo 2. In a value, bit 0 is a constant and bit q + 1 stands for qubit q."""

    def __init__(self) -> None:
        self._rows: dict[int, tuple[int, int]] = {}

    def reduce(self, spin_orbitals: int, value: int) -> tuple[int, int]:
        while row := self._rows.get(spin_orbitals.bit_length()):
            spin_orbitals, value = spin_orbitals ^ row[0], value ^ row[1]
        return spin_orbitals, value

    def add(self, spin_orbitals: int, value: int) -> bool:
        """Records a parity, unless the earlier ones imply it."""
        spin_orbitals, value = self.reduce(spin_orbitals, value)
        if spin_orbitals:
            self._rows[spin_orbitals.bit_length()] = spin_orbitals, value
        return bool(spin_orbitals)
