"""How large a problem is taken, in all and on each kind of backend."""

from math import comb

MAX_ORBITALS = 31  # two spins of each must fit in the bits of one 64-bit determinant
MAX_DETERMINANTS = 1_000_000  # twelve electrons in twelve orbitals have 853,776
MAX_STRINGS = 25_000  # of one spin; H among those is stored
MAX_ATOMS = 200
MAX_BASIS_FUNCTIONS = 1000  # SCF beyond this takes days, whatever the active space
MAX_FCIDUMP_ORBITALS = 128
MAX_STATES = 100
MAX_POINTS = 2000

# Simulated circuits hold up to 4^n amplitudes of n orbitals, and a noisy one their square. A device needs the
# Hamiltonian's n^4 Pauli strings.
_ORBITALS_BY_KIND = {"statevector": 10, "aer": 10, "fake": 6, "ibm": 16}


def count_determinants(orbitals: int, n_alpha: int, n_beta: int) -> int:
    return comb(orbitals, n_alpha) * comb(orbitals, n_beta)


def exceeded_limit(kind: str, sampled: bool, orbitals: int, n_alpha: int, n_beta: int) -> str | None:
    """The limit that this active space breaks on this kind of backend, in words."""
    # To draw shots, the built-in simulator needs every amplitude too.
    most = _ORBITALS_BY_KIND.get("statevector" if sampled and kind == "exact" else kind, MAX_ORBITALS)
    if orbitals > most:
        return f"{most} active orbitals ({2 * most} qubits){' with shots' if sampled else ''}"
    return exceeded_space(orbitals, n_alpha, n_beta) if kind == "exact" else None


def exceeded_space(orbitals: int, n_alpha: int, n_beta: int) -> str | None:
    """The limit that this active space breaks for the built-in simulator and for grading, in words."""
    if (size := count_determinants(orbitals, n_alpha, n_beta)) > MAX_DETERMINANTS:
        return f"{MAX_DETERMINANTS:,} determinants, and this has {size:,}"
    if (size := max(comb(orbitals, n_alpha), comb(orbitals, n_beta))) > MAX_STRINGS:
        return f"{MAX_STRINGS:,} arrangements of the electrons of one spin, and this has {size:,}"
    return None
