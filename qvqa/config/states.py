"""The [states] section."""

from typing import Literal, Self, get_args

from pydantic import PositiveInt, field_validator, model_validator

from qvqa.config.section import Section, is_counts

Spin = Literal["any", "singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet"]


class StatesConfig(Section):
    """Which states are wanted: the lowest `count` that have this spin and symmetry."""

    count: PositiveInt = 3
    spin: Spin = "any"
    symmetry: str | dict[str, int] | None = None

    @field_validator("symmetry", mode="before")
    @classmethod
    def _irrep_or_counts(cls, symmetry: object) -> object:
        if not (symmetry is None or isinstance(symmetry, str) or is_counts(symmetry)):
            raise ValueError('must be an irrep, such as "B1u", or a count for each: { A1 = 2, B1 = 1 }.')
        return symmetry

    @model_validator(mode="after")
    def _count_follows_symmetry(self) -> Self:
        if isinstance(self.symmetry, dict):
            total = sum(self.symmetry.values())
            if "count" in self.model_fields_set and self.count != total:
                raise ValueError(
                    f"symmetry asks for {total} states, but count is {self.count}. Remove count."
                )
            self.__dict__["count"] = total  # left unset, so that it follows an override of `symmetry`
        return self

    @property
    def count_given(self) -> bool:
        """False for the default, which shrinks to the number of states that exist."""
        return "count" in self.model_fields_set or isinstance(self.symmetry, dict)

    @property
    def multiplicity(self) -> int | None:
        """2S + 1 of the wanted states, or None for any."""
        return get_args(Spin).index(self.spin) or None

    @property
    def by_irrep(self) -> dict[str, int]:
        """The count for each irrep that is named."""
        return {self.symmetry: self.count} if isinstance(self.symmetry, str) else self.symmetry or {}
