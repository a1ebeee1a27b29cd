"""The commented config that `qvqa init` writes."""

TEMPLATE = '''\
# Only the geometry is required. The other values shown are the defaults.

[molecule]
atoms = """
H 0 0 0
H 0 0 0.735
"""
# xyz = "molecule.xyz"     # in place of atoms; relative to this file
# fcidump = "FCIDUMP"      # or ready-made integrals
unit = "angstrom"          # or "bohr"
basis = "sto-3g"           # any name that PySCF knows
charge = 0
# multiplicity = 1         # 2S+1 of the reference; the lowest possible if left out
frozen_core = false
# active_space = { electrons = 2, orbitals = 2 }

[states]
count = 3                  # the lowest states, the ground state included
spin = "any"               # or "singlet", "doublet", "triplet", ...

[method]
preset = "auto"            # or "paper"; any other key here overrides the preset
optimizer = "upoqa"
seed = 0

[backend]
kind = "exact"             # built in; or "statevector", "aer", "fake", "ibm"
# shots = 4096             # per measurement basis; without it, "exact" has no noise

# For `qvqa scan`, write r in place of a number in atoms, and add:
# [scan]
# variable = "r"
# start = 0.5
# stop = 2.5
# points = 11
'''
