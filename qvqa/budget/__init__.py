"""Counts, limits and shares out evaluations, shots, jobs and device time."""
