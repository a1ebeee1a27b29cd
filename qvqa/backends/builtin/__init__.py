"""The built-in simulator, with and without shots."""
