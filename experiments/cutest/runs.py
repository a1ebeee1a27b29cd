"""Run solvers on problems, one stored file a run, so that an interrupted study goes on where it stopped."""

import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from experiments.cutest.problems import load
from experiments.cutest.solvers import SOLVERS, Spent, Trace


def run(solver: str, name: str, seconds: float, folder: Path) -> dict[str, Any]:
    """The stored run, made first if there is none, or if a lower limit on CPU time cut it short."""
    path = folder / solver / f"{name}.json"
    if path.exists():
        stored = json.loads(path.read_text())
        if stored["ending"] != "time" or stored["seconds"] >= seconds:
            return stored
    problem = load(name)
    trace = Trace(problem, seconds)
    with contextlib.suppress(Spent), np.errstate(all="ignore"):
        SOLVERS[solver](problem, trace)
    record = {
        "points": trace.points,
        "evaluations": trace.evaluations,
        "ending": trace.ending,
        "seconds": seconds,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(json.dumps(record))
    path.with_suffix(".part").replace(path)
    return record
