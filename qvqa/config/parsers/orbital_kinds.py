"""Telling from an FCIDUMP's integrals that its orbitals are complex or carry spin, which headers often omit.

`indices` are rows (p, q, r, s) from 0 of the two-electron integrals as they are listed, with their `values`.
"""

import numpy as np

from qvqa.arrays import Floats, Integers

_NEGLIGIBLE = 1e-6  # hartree
_ALIKE = 0.8  # of an orbital's own repulsion: its partner of the other spin repels it at least this much


def complex_integral(indices: Integers, values: Floats) -> int | None:
    """The row of an integral with (pq|rs) != (pq|sr), which real orbitals cannot have.

    A writer for real orbitals lists one of the two throughout, or both throughout. So where some are listed
    both ways, one that lacks its partner says that the partner is zero.
    """
    p, q, r, s = indices.T
    rows = np.flatnonzero((p != q) & (r != s))
    if not len(rows):
        return None
    size = int(indices.max()) + 1
    pairs = [np.maximum(a, b)[rows] * size + np.minimum(a, b)[rows] for a, b in ((p, q), (r, s))]
    _, places = np.unique(np.maximum(*pairs) * size**2 + np.minimum(*pairs), return_inverse=True)
    both = np.full((places.max() + 1, 2), np.nan)
    both[places, ((p > q) == (r > s))[rows].astype(int)] = values[rows]
    if np.isnan(both).any(axis=1).all():
        return None
    unequal = np.abs(np.diff(np.nan_to_num(both))[places, 0]) > _NEGLIGIBLE
    return int(rows[unequal.argmax()]) if unequal.any() else None


def conserves_momenta(momenta: Integers, indices: Integers, values: Floats) -> bool:
    """Whether the integrals fit orbitals of these angular momenta about an axis, which are complex.

    Real orbitals that are merely labelled so have integrals such as (0x|0x) and (xx|yy) - (xx|xx).
    """
    p, q, r, s = momenta[indices[np.abs(values) > _NEGLIGIBLE]].T
    coulomb = {
        (a, c): value
        for (a, b, c, d), value in zip(indices.tolist(), values, strict=True)
        if (a, c) == (b, d)
    }
    partners = any(
        momenta[a] == -momenta[b] != 0 and abs(value - coulomb.get((a, a), np.inf)) < _NEGLIGIBLE
        for (a, b), value in coulomb.items()
    )
    return partners or bool((p + r == q + s).all())


def has_conjugate_pair(coulomb: Floats, one_body: Floats, indices: Integers, values: Floats) -> bool:
    """Whether two orbitals have one density and one energy, and an exchange integral only as (pq|qp)."""
    p, q, r, s = indices[np.abs(values) > _NEGLIGIBLE].T
    direct, swapped = np.zeros((2, *coulomb.shape), dtype=bool)
    for listed, rows in ((direct, (p == r) & (q == s)), (swapped, (p == s) & (q == r))):
        listed[p[rows], q[rows]] = listed[q[rows], p[rows]] = True
    own, energies = np.diag(coulomb), np.diag(one_body)
    gaps = np.abs(own[:, None] - coulomb) + np.abs(own - coulomb) + np.abs(energies[:, None] - energies)
    return bool((swapped & ~direct & (gaps < _NEGLIGIBLE)).any())


def has_spin_orbitals(coulomb: Floats, exchange: Floats, one_body: Floats, is_general: bool) -> bool:
    """Whether the orbitals form two halves, alternating or in turn, that share their space but never mix."""
    count = len(coulomb)
    if count % 2:
        return False
    for up in (np.arange(count) % 2 == 0, np.arange(count) < count // 2):
        across, own = np.ix_(up, ~up), np.diag(coulomb)[up]
        if max(np.abs(exchange[across]).max(), np.abs(one_body[across]).max()) > _NEGLIGIBLE:
            continue
        partner = np.diag(coulomb[across])
        # An orbital's repulsion with itself has no effect here, so writers may leave it out.
        is_restricted = partner.any() and ((np.abs(own - partner) < _NEGLIGIBLE) | (own == 0)).all()
        # Unrestricted halves match only roughly. So do the bands of a model, but those have no exchange.
        is_molecule = is_general or np.triu(exchange, 1).any()
        is_unrestricted = is_molecule and coulomb[across].max() > _ALIKE * own.max()
        if is_restricted or is_unrestricted:
            return True
    return False
