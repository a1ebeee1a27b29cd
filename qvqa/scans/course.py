"""What is known about a scan's points while it runs, and the record made from that."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from qvqa.chemistry.active import Solution
from qvqa.chemistry.series import build_series, series_warnings
from qvqa.config import Config
from qvqa.config.parsers.elements import SYMBOLS
from qvqa.config.scan import ScanConfig
from qvqa.result import Result
from qvqa.scans.curves import Follower
from qvqa.scans.result import CurveState, Point, ScanResult, added
from qvqa.scans.starts import POINTS_USED, History, warm_start

_LEAST_CONTINUITY = 0.5  # the smallest singular value of the overlap of neighbouring active spaces


@dataclass(eq=False)
class Station:
    """One point. Without a solution its SCF has failed, and `error` says how."""

    value: float
    config: Config
    solution: Solution | None
    error: str | None = None
    result: Result | None = None
    started: bool = False
    started_from: int | None = None
    deaths: int = 0

    @property
    def converged(self) -> bool:
        return self.result is not None and self.result.converged

    @property
    def irreps(self) -> list[int]:
        return self.solution.system.orbital_irreps.tolist() if self.solution else []


@dataclass(eq=False)
class Course:
    config: Config
    stations: list[Station]
    unit: str
    warnings: list[str]
    follower: Follower = field(default_factory=Follower)

    def start_of(self, index: int, neighbour: int | None) -> Result | None:
        """The warm start for a point. A point that was begun before keeps the start that its journal has."""
        station = self.stations[index]
        if not station.started:
            if self.config.scan.warm_start and neighbour is not None:
                alike = station.irreps == self.stations[neighbour].irreps
                station.started_from = neighbour if alike else None
            station.started = True
        history = self._history(station)
        return warm_start(history, station.value) if history else None

    def _history(self, station: Station) -> History:
        """The point that gave this one its start, the one that gave that its start, and so on."""
        history: History = []
        while station.started_from is not None and len(history) < POINTS_USED:
            station = self.stations[station.started_from]
            if station.result is None:
                break
            history.append((station.value, station.result))
        return history

    def record(self) -> ScanResult:
        solved = {s: (s.solution, s.result) for s in self.stations if s.solution and s.result}
        curves = dict(zip(solved, self.follower.curves(list(solved.values())), strict=True))
        points = [_point(station, curves.get(station, [])) for station in self.stations]
        variable = _variable(self.config)
        return ScanResult(
            converged=all(station.converged for station in self.stations),
            warnings=self.warnings + _gathered(points, variable),
            variable=variable,
            unit=self.unit,
            point_group=next((s.solution.system.point_group for s in self.stations if s.solution), "C1"),
            curves=list(dict.fromkeys(name for names in curves.values() for name in names)),
            points=points,
            evaluations=added([point.evaluations for point in points if point.evaluations]),
            config=self.config.model_dump(mode="json"),
        )


def plan_course(config: Config) -> Course:
    """Runs SCF at every point."""
    geometries = config.geometries()
    values = config.scan.grid or range(1, len(geometries) + 1)
    stations = []
    for value, geometry, outcome in zip(values, geometries, build_series(config), strict=True):
        # A point's own config holds its geometry, so that its folder stands alone and a worker reads no file.
        rows = zip(geometry.numbers, geometry.positions.tolist(), strict=True)
        atoms = "\n".join(f"{SYMBOLS[number]} {x!r} {y!r} {z!r}" for number, (x, y, z) in rows)
        molecule = config.molecule.model_copy(update={"atoms": atoms, "xyz": None, "unit": "bohr"})
        own = config.model_copy(update={"molecule": molecule, "scan": ScanConfig()})
        solution, error = (None, outcome) if isinstance(outcome, str) else (outcome, None)
        stations.append(Station(value, own, solution, error))
    unit = (
        ""
        if config.scan.variable is None
        else "degrees"
        if geometries[0].scans_angle
        else config.molecule.unit
    )
    return Course(config, stations, unit, series_warnings(config) + _jumps(stations, _variable(config)))


def _variable(config: Config) -> str:
    return config.scan.variable or ("value" if config.scan.grid else "frame")


def _jumps(stations: list[Station], variable: str) -> list[str]:
    solved = [(station.value, station.solution.orthogonal) for station in stations if station.solution]
    return [
        f"The active orbitals change character between {variable} = {first:g} and {second:g}, so the curves "
        "may jump there. Use a larger active space, or smaller steps."
        for (first, old), (second, new) in pairwise(solved)
        if np.linalg.svd(old.T @ new, compute_uv=False).min() < _LEAST_CONTINUITY
    ]


def _point(station: Station, curves: list[str]) -> Point:
    point = Point(value=station.value, started=station.started, started_from=station.started_from)
    if (result := station.result) is None:
        return (
            point.model_copy(update={"status": "failed", "error": station.error}) if station.error else point
        )
    shared = set(CurveState.model_fields) - {"curve"}
    states = [
        CurveState(curve=c, **s.model_dump(include=shared))
        for c, s in zip(curves, result.states, strict=True)
    ]
    return point.model_copy(
        update={
            "status": "converged" if result.converged else "unconverged",
            "states": states,
            "evaluations": result.evaluations,
            "warnings": result.warnings,
        }
    )


def _gathered(points: list[Point], variable: str) -> list[str]:
    """Each distinct message once, with the points that have it."""
    places: dict[str, list[str]] = {}
    for point in points:
        for message in [*point.warnings, *([f"Failed: {point.error}"] if point.error else [])]:
            places.setdefault(message, []).append(f"{point.value:g}")
    return [f"At {variable} = {', '.join(values)}: {message}" for message, values in places.items()]
