"""What is known about a scan's points while it runs, and the result made from that."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from qvqa.chemistry.active import Solution
from qvqa.chemistry.series import build_series, series_warnings
from qvqa.config import Config
from qvqa.config.parsers.geometry import Geometry
from qvqa.config.scan import ScanConfig
from qvqa.result import Result
from qvqa.scans.curves import Follower, Solved, active_orbitals
from qvqa.scans.result import CurveState, Point, ScanResult, added
from qvqa.scans.starts import POINTS_USED, History, warm_start

_LEAST_CONTINUITY = 0.5  # the smallest singular value of the overlap of neighbouring active spaces


@dataclass(eq=False)
class PointState:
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
class ScanState:
    """All points, with the unit of their values and the warnings that concern them all."""

    config: Config
    points: list[PointState]
    unit: str
    warnings: list[str]
    follower: Follower = field(default_factory=Follower)
    jumps: dict[tuple[PointState, PointState], str | None] = field(default_factory=dict)

    def start_of(self, index: int, neighbour: int | None) -> Result | None:
        """The warm start for a point. A point that was begun before keeps the start that its journal has."""
        point = self.points[index]
        if not point.started:
            if self.config.scan.warm_start and neighbour is not None:
                alike = point.irreps == self.points[neighbour].irreps
                point.started_from = neighbour if alike else None
            point.started = True
        history = self._history(point)
        return warm_start(history, point.value) if history else None

    def _history(self, point: PointState) -> History:
        """The point that gave this one its start, the one that gave that its start, and so on."""
        history: History = []
        while point.started_from is not None and len(history) < POINTS_USED:
            point = self.points[point.started_from]
            if point.result is None:
                break
            history.append((point.value, point.result))
        return history

    def result(self) -> ScanResult:
        """The scan so far. It is converged only when every point is."""
        solved = {p: (p.solution, p.result) for p in self.points if p.solution and p.result}
        curves = dict(zip(solved, self.follower.curves(list(solved.values())), strict=True))
        points = [_summary(point, curves.get(point, [])) for point in self.points]
        variable = _variable(self.config)
        return ScanResult(
            converged=all(point.converged for point in self.points),
            warnings=self.warnings + self._jump_warnings(solved, variable) + _gathered(points, variable),
            variable=variable,
            unit=self.unit,
            point_group=next((p.solution.system.point_group for p in self.points if p.solution), "C1"),
            curves=list(dict.fromkeys(name for names in curves.values() for name in names)),
            points=points,
            evaluations=added([point.evaluations for point in points if point.evaluations]),
            config=self.config.model_dump(mode="json"),
        )

    def _jump_warnings(self, solved: dict[PointState, Solved], variable: str) -> list[str]:
        warnings = []
        for old, new in pairwise(solved):
            if (old, new) not in self.jumps:  # this runs after every point, and a result never changes
                self.jumps[old, new] = _jump(solved[old], solved[new])
            if message := self.jumps[old, new]:
                place = f"between {variable} = {old.value:g} and {new.value:g}, so the curves may jump there."
                warnings.append(message.format(place))
        return warnings


def plan_scan(config: Config) -> ScanState:
    """Runs SCF at every point."""
    geometries = config.geometries()
    values = config.scan.grid or range(1, len(geometries) + 1)
    points = []
    for value, geometry, outcome in zip(values, geometries, build_series(config), strict=True):
        solution, error = (None, outcome) if isinstance(outcome, str) else (outcome, None)
        points.append(PointState(value, _point_config(config, geometry), solution, error))
    unit = "degrees" if geometries[0].scans_angle else geometries[0].unit
    return ScanState(config, points, unit if config.scan.variable else "", series_warnings(config))


def _point_config(config: Config, geometry: Geometry) -> Config:
    """It holds the geometry itself, so that the point's folder stands alone and a worker reads no file."""
    rows = zip(geometry.symbols, geometry.positions.tolist(), strict=True)
    atoms = "\n".join(f"{symbol} {x!r} {y!r} {z!r}" for symbol, (x, y, z) in rows)
    own = {"atoms": atoms, "xyz": None, "unit": "bohr"}
    molecule = config.molecule.model_copy(update=dict(config.molecule) | own)
    return config.model_copy(update={"molecule": molecule, "scan": ScanConfig()})


def _variable(config: Config) -> str:
    return config.scan.variable or ("value" if config.scan.grid else "frame")


def _jump(earlier: Solved, later: Solved) -> str | None:
    """A warning with a gap for its place, if the active orbitals of neighbours do not continue each other."""
    overlaps = active_orbitals(*earlier).T @ active_orbitals(*later)
    if np.linalg.svd(overlaps, compute_uv=False).min() < _LEAST_CONTINUITY:
        return "The active orbitals change character {} Use a larger active space, or smaller steps."
    if earlier[0].is_averaged != later[0].is_averaged and later[1].orbitals is None:
        return 'Orbitals are averaged over a degenerate shell on one side only {} Try orbitals = "optimised".'
    return None


def _summary(point: PointState, curves: list[str]) -> Point:
    summary = Point(value=point.value, started=point.started, started_from=point.started_from)
    if (result := point.result) is None:
        return (
            summary.model_copy(update={"status": "failed", "error": point.error}) if point.error else summary
        )
    shared = set(CurveState.model_fields) - {"curve"}
    states = [
        CurveState(curve=c, **s.model_dump(include=shared))
        for c, s in zip(curves, result.states, strict=True)
    ]
    return summary.model_copy(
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
