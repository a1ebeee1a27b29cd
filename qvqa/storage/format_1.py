"""Runs that release 0.1 stored. Their journals hold answers, but no angles and no search."""

import json
import struct
from pathlib import Path
from typing import Any, NamedTuple

from qvqa.budget.limits import Budget
from qvqa.errors import InputError
from qvqa.result import Result
from qvqa.storage.files import RESULT, load_result, reading
from qvqa.storage.records import read_records

_VALUES_HEAD, _ESTIMATES_HEAD = struct.Struct("<Id"), struct.Struct("<IdQd")
_VALUE_SIZE, _ESTIMATE_SIZE = 8, 24


class OldRun(NamedTuple):
    result: Result | None  # None unless it finished
    budget: Budget | None
    evaluations: int
    jobs: int
    shots: int
    choices: dict[str, Any]  # the backend's

    def refusal(self, folder: Path) -> InputError:
        """For an unfinished run on a device, which could only go on by paying for its answers again."""
        return InputError(
            f"{folder}: holds an unfinished run of qvqa 0.1 that has spent {self.shots:,} shots in "
            f"{self.jobs:,} jobs, for {self.evaluations:,} evaluations. It stored no angles, so this release "
            "would have to pay for them again, and has left it untouched. To finish it, resume it with qvqa "
            "0.1.0 and the library versions in its run.json; this release can go on from the finished run. "
            "Or start a new run in another folder."
        )


def read_old_run(journal: Path) -> OldRun:
    sizes: list[int] = []
    ledger: dict[str, Any] = {"jobs": 0, "shots": 0, "notes": {}}
    with reading(journal):
        for kind, content in read_records(journal).records:
            if kind == b"L":
                ledger = json.loads(content)
            elif kind == b"F":
                del sizes[int(content) :]
            elif kind == b"V":
                sizes.append((len(content) - _VALUES_HEAD.size) // _VALUE_SIZE)
            else:
                sizes.append((len(content) - _ESTIMATES_HEAD.size) // _ESTIMATE_SIZE)
                *_, ledger["jobs"], ledger["shots"] = _ESTIMATES_HEAD.unpack_from(content)
        notes = ledger["notes"]
        is_finished = notes.get("finished") and journal.with_name(RESULT).exists()
        return OldRun(
            result=load_result(journal.parent) if is_finished else None,
            budget=Budget(*notes["budgets"][-1]) if "budgets" in notes else None,
            evaluations=sum(sizes),
            jobs=ledger["jobs"],
            shots=int(ledger["shots"]),
            choices={name: notes[name] for name in ("device", "exact") if name in notes},
        )
