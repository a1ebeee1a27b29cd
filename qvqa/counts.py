"""What a run cost."""

from qvqa.frozen import Frozen


class Evaluations(Frozen):
    """An evaluation is one expectation value or one overlap. Every field adds up over runs."""

    total: int
    worst_element: int  # evaluations of the energy or overlap that was asked for most often
    shots: int
    batches: int  # a batch is one job on a device
    minutes: float = 0.0  # of device time
    analytic_gradients: int = 0  # only a simulator has them: with any, these counts are not a device's

    def __add__(self, other: "Evaluations") -> "Evaluations":
        """The cost of both. `worst_element` becomes an upper bound."""
        return Evaluations(**{name: count + getattr(other, name) for name, count in self})


NO_EVALUATIONS = Evaluations(total=0, worst_element=0, shots=0, batches=0)
