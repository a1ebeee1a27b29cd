"""The commented config that `qvqa init` writes."""

TEMPLATE = '''\
# Only the geometry is required. The other values shown are the defaults.

[molecule]
atoms = """
H 0 0 0
H 0 0 0.735
"""
# xyz = "molecule.xyz"     # in place of atoms; also SDF, MOL2, PDB, Gaussian, ORCA and Turbomole files
# fcidump = "FCIDUMP"      # or ready-made integrals
unit = "angstrom"          # or "bohr"
basis = "sto-3g"           # any name that PySCF knows, or { Ag = "cc-pvdz-pp", default = "cc-pvdz" }
# charge = 0               # if left out, what the geometry's file says, or else 0
# multiplicity = 1         # 2S+1 of the reference; the lowest possible if left out
frozen_core = false
# active_space = { electrons = 2, orbitals = 2 }   # `qvqa orbitals` lists them to choose from:
# active_space = { electrons = 2, orbitals = [1, 2] }, or by atomic character { labels = ["H 1s"] }

[states]
# count = 3                # the lowest states, the ground state included
spin = "any"               # or "singlet", "doublet", "triplet", ...
# symmetry = "B1u"         # only this irrep, or so many of each: { Ag = 1, B1u = 2 }

[method]
preset = "auto"            # or "paper"; any other key here overrides the preset
optimizer = "upoqa"
seed = 0

[backend]
kind = "exact"             # built in; or "statevector", "aer", "fake", "ibm"
# shots = 256              # mean over an observable's bases; without it, "exact" has no noise

# For `qvqa scan`, write r in place of a number in atoms, and add:
# [scan]
# variable = "r"
# start = 0.5
# stop = 2.5
# points = 11
'''
