"""Potential-energy curves: one run for each of a series of geometries."""
