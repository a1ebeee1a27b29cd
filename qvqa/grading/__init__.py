"""Describes and grades finished states by classical simulation. Nothing here steers the method."""
