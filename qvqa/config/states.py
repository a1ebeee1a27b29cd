"""The [states] section."""

from typing import Literal, get_args

from pydantic import PositiveInt

from qvqa.config.section import Section

Spin = Literal["any", "singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet"]


class StatesConfig(Section):
    count: PositiveInt = 3
    spin: Spin = "any"

    @property
    def multiplicity(self) -> int | None:
        """2S + 1 of the wanted states, or None for any."""
        return get_args(Spin).index(self.spin) or None
