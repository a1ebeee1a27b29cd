"""A scan's folder."""

import csv
import io
from pathlib import Path

from qvqa.scans.result import ScanResult
from qvqa.storage.files import read_json, reading, write_atomically
from qvqa.storage.folder import SCAN

_COLUMNS = (
    *("point", "value", "status", "state", "curve", "symmetry", "energy", "energy_std", "exact_energy"),
    *("s_squared", "oscillator_strength", "evaluations", "error", "corrected_energy"),
)


def point_folder(folder: Path, index: int) -> Path:
    return folder / "points" / f"{index:04d}"


def load_scan(folder: Path) -> ScanResult:
    with reading(folder / SCAN):
        return ScanResult.model_validate(read_json(folder / SCAN))


def save_scan(folder: Path, scan: ScanResult) -> None:
    write_atomically(folder / SCAN, scan.model_dump_json(indent=1) + "\n")
    write_atomically(folder / "scan.csv", _csv(scan))


def _csv(scan: ScanResult) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    for index, point in enumerate(scan.points):
        shared = {"point": index, "value": point.value, "status": point.status, "error": point.error}
        shared["evaluations"] = point.evaluations.total if point.evaluations else None
        states = [{"state": number, **state.model_dump()} for number, state in enumerate(point.states)]
        writer.writerows(shared | state for state in states or [{}])
    return text.getvalue()
