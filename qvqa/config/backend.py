"""The [backend] section."""

from typing import Literal

from pydantic import PositiveInt

from qvqa.config.section import Section


class BackendConfig(Section):
    kind: Literal["exact", "statevector", "aer", "fake", "ibm"] = "exact"
    shots: PositiveInt | None = None
    max_shots: PositiveInt | None = None
    max_jobs: PositiveInt | None = None
