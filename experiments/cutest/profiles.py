"""Performance and data profiles (Moré and Wild), and the paper's speed-up profile."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.cutest.problems import TABLE
from experiments.cutest.scores import TOLERANCES, Study
from experiments.cutest.solvers import SOLVERS

LABELS = {
    "performance": "evaluations over the best solver's",
    "data": "evaluations / (n + 1)",
    "speed-up": "speed-up over the predicted one",
}


def draw_all(study: Study, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    n = np.array([float(TABLE[name]["n"]) for name in study.runs])
    predicted = n / [float(TABLE[name]["largest_element"]) for name in study.runs]
    figure = Figure(figsize=(12, 8.5), layout="constrained")
    grid = figure.subplots(len(LABELS), len(TOLERANCES), sharey="row")
    for (performance, data, speed_up), tolerance in zip(grid.T, TOLERANCES, strict=True):
        costs = {
            solver: np.array([study.cost(p, solver, tolerance, study.lowest_known(p)) for p in study.runs])
            for solver in SOLVERS
        }
        best = np.min(list(costs.values()), axis=0)
        with np.errstate(invalid="ignore"):  # a problem that neither solves gives NaN, and is left out
            for solver, cost in costs.items():
                _share_below(performance, cost / best, np.geomspace(1, 1e3, 300), solver)
                _share_below(data, cost / (n + 1), np.geomspace(0.03, 1e3, 300), solver)
            for solver in ("default", "paper"):
                _speed_up(speed_up, costs["single"] / costs[solver] / predicted)
        performance.set_title(f"tolerance {tolerance}")
    for row, (name, label) in zip(grid, LABELS.items(), strict=True):
        row[0].set(ylabel=f"{name} profile", ylim=(0, 1))
        for axes in row:
            axes.set_xlabel(label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(SOLVERS))
    figure.savefig(folder / "profiles.png", dpi=85)


def _share_below(axes: Axes, values: np.ndarray, limits: np.ndarray, solver: str) -> None:
    shares = (values <= limits[:, None]).mean(axis=1)
    axes.semilogx(limits, shares, label=solver, lw=2.5 if solver == "default" else 1.2)


def _speed_up(axes: Axes, relative: np.ndarray) -> None:
    """The share of problems whose relative speed-up lies between 1 and each limit."""
    limits = np.geomspace(1 / 32, 32, 301)[:, None]
    between = np.where(relative >= 1, relative <= limits, relative >= limits) & (
        (relative >= 1) == (limits >= 1)
    )
    axes.semilogx(limits, between.mean(axis=1))
