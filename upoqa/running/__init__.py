"""What `minimize` adds to a `Solver`: evaluation, checkpoints, display and other callers' conventions."""
