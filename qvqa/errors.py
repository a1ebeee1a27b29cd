"""The failures that qvqa reports as one plain message."""


class InputError(ValueError):
    """The config, a file that it names or a run folder cannot be used. The command exits with status 2."""


class RunError(RuntimeError):
    """Sound input could not be computed: no SCF solution, a failed job, a full disk. The status is 1."""


class BudgetSpentError(RunError):
    """A batch was refused, before any of it ran, because it would pass a limit that the message names."""
