"""Readers of text as people save it. Nothing here evaluates what it reads."""
