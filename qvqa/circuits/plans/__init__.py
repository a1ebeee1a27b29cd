"""Measurement plans: which bases to measure, what each outcome is worth, and how to share the shots."""
