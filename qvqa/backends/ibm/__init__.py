"""IBM's service."""
