"""Electrons in orbitals: integrals, determinants, CSFs, excitations and their pools."""
