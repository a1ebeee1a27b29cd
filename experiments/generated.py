"""Random stretched and unsymmetric molecules of 8 to 12 qubits, one for each seed."""

import numpy as np

# Bond lengths at rest, in angstrom, and the electrons in six active orbitals.
DIATOMICS = {"N N": (1.10, 6), "C O": (1.13, 6), "N O": (1.15, 7), "O O": (1.21, 8), "B F": (1.26, 6)}
TRIATOMICS = {"O": (0.96, 104), "N": (1.02, 103), "C": (1.11, 102), "B": (1.18, 129), "Be": (1.33, 180)}


def cluster(rng, stretch):
    """Each atom lies a bond from an earlier one, in any direction, and no nearer to the others."""
    positions, size = [np.zeros(3)], rng.integers(4, 6)
    while len(positions) < size:
        direction = rng.normal(size=3)
        new = positions[rng.integers(len(positions))] + stretch * direction / np.linalg.norm(direction)
        if np.linalg.norm(positions - new, axis=1).min() > 0.9 * stretch:
            positions.append(new)
    return hydrogens(positions)


def chain(rng, stretch):
    size, alternation = rng.integers(4, 7), rng.choice([0.0, rng.uniform(0.0, 0.2)])
    return hydrogens([(0, 0, stretch * (i + alternation * (i % 2))) for i in range(size)])


def ladder(rng, stretch):
    rungs, width = rng.integers(2, 4), stretch * rng.uniform(1.0, 1.3)
    return hydrogens([(stretch * i, width * j, 0) for i in range(rungs) for j in range(2)])


def ring(rng, stretch):
    size = rng.integers(4, 7)
    radius, angles = stretch / (2 * np.sin(np.pi / size)), 2 * np.pi * np.arange(size) / size
    return {"atoms": "; ".join(f"H {radius * np.cos(a):.10f} {radius * np.sin(a):.10f} 0" for a in angles)}


def diatomic(rng, stretch):
    elements = rng.choice(list(DIATOMICS))
    (length, electrons), (first, second) = DIATOMICS[elements], elements.split()
    atoms = f"{first} 0 0 0; {second} 0 0 {length * stretch:.4f}"
    return {"atoms": atoms, "active_space": {"electrons": electrons, "orbitals": 6}}


def triatomic(rng, stretch):
    centre = rng.choice(list(TRIATOMICS))
    length, angle = TRIATOMICS[centre]
    first = length * stretch
    second = first * rng.choice([1.0, rng.uniform(0.8, 1.2)])
    angle = min(angle + rng.uniform(-15, 25), 180)
    return {"atoms": f"{centre}; H 1 {first:.4f}; H 1 {second:.4f} 2 {angle:.2f}", "frozen_core": True}


def hydrogens(positions):
    return {"atoms": "; ".join("H " + " ".join(f"{x:.5f}" for x in position) for position in positions)}


def generated(seed):
    """The family's name, and a config for two to five states, at 1 to 2.2 times the length of a bond."""
    rng = np.random.default_rng(seed)
    family = rng.choice([cluster, chain, ladder, ring, diatomic, diatomic, triatomic, triatomic])
    molecule = family(rng, rng.uniform(1.0, 2.2))
    states = {"count": int(rng.integers(2, 6))}
    if rng.random() < 0.4:
        states["spin"] = "doublet" if electrons(molecule) % 2 else "singlet"
    return family.__name__, {"molecule": molecule, "states": states}


def electrons(molecule):
    charges = {"H": 1, "Be": 4, "B": 5, "C": 6, "N": 7, "O": 8, "F": 9}
    return sum(charges[atom.split()[0]] for atom in molecule["atoms"].split(";"))
