"""Pictures of a result. Figures are made without pyplot, so a caller's backend and windows are untouched."""

import re
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qvqa.arrays import Floats
from qvqa.result import CHEMICAL_ACCURACY, Result
from qvqa.scans.record import ScanResult

_LINE_WIDTH_EV = 0.3  # standard deviation of the Gaussian drawn over each line
_DARK = 1e-4  # an oscillator strength below this is drawn as forbidden
_FLOOR = 1e-7  # hartree; where the logarithmic axis ends


def draw_result(result: Result, folder: Path) -> list[Path]:
    figures = {"levels.png": _levels(result)}
    if any(moment.energies for moment in result.history):
        figures["convergence.png"] = _convergence(result)
    if any(state.oscillator_strength is not None for state in result.states):
        figures["spectrum.png"] = _spectrum(result)
    for name, figure in figures.items():
        figure.savefig(folder / name)
    return [folder / name for name in figures]


def draw_scan(scan: ScanResult, folder: Path) -> Path:
    figure, axes = _figure(scan.variable, "Energy (hartree)", scan.converged)
    points = sorted(scan.points, key=lambda point: point.value)
    values = [point.value for point in points]
    for number, curve in enumerate(scan.curves):
        states = [point.state_on(curve) for point in points]
        energies = [state.energy if state else np.nan for state in states]
        errors = np.array([state.energy_std if state else 0.0 for state in states])
        style = {"color": f"C{number}", "marker": "o", "markersize": 4, "label": _term(curve)}
        axes.errorbar(values, energies, errors if errors.any() else None, **style)  # type: ignore[arg-type]
    exact = [(p.value, s.exact_energy) for p in points for s in p.states if s.exact_energy is not None]
    doubtful = [(p.value, s.energy) for p in points for s in p.states if p.status == "unconverged"]
    for marks, marker, colour, label in (
        (exact, "o", "0.4", "exact"),
        (doubtful, "x", "red", "not converged"),
    ):
        if marks:
            axes.plot(
                *np.transpose(marks), marker, color=colour, fillstyle="none", ms=8, mew=0.7, label=label
            )
    for number, value in enumerate(point.value for point in points if point.status == "failed"):
        axes.axvline(value, color="red", linestyle=":", label=None if number else "failed")
    _legend(figure)
    figure.savefig(folder / "scan.png")
    return folder / "scan.png"


def _figure(x_label: str, y_label: str, converged: bool) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 4.0), dpi=120, layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(useOffset=False)
    if not converged:
        axes.set_title("Not converged", color="red")
    return figure, axes


def _legend(figure: Figure) -> None:
    if entries := len(figure.axes[0].get_legend_handles_labels()[0]):
        figure.legend(loc="outside right upper", frameon=False, ncols=1 + entries // 17)


def _term(label: str) -> str:
    """'2 3B1u' as a term symbol, with the multiplicity raised and the irrep's suffix lowered."""
    match = re.fullmatch(r"(\d+ )?(\d+)([A-Z]|\(\d\)|\?)(['\"]?)(\w*)", label)
    if not match:
        return label.replace("$", "")
    number, multiplicity, letter, prime, suffix = match.groups("")
    tail = prime.replace('"', "''") + (f"_{{{suffix}}}" if suffix else "")
    return rf"{number}$^{{{multiplicity}}}\mathrm{{{letter}{tail}}}$"


def _levels(result: Result) -> Figure:
    figure, axes = _figure("", "Energy (hartree)", result.converged)
    energies = np.array([state.energy for state in result.states])
    exact = [state.exact_energy for state in result.states if state.exact_energy is not None]
    low, high = min(energies[0], *exact, np.inf), max(energies[-1], *exact, -np.inf)
    span = max(high - low, 0.01)
    heights = _spread(energies, span * min(0.06, 1 / len(energies)))
    for number, (state, height) in enumerate(zip(result.states, heights, strict=True)):
        colour = f"C{number}"
        axes.plot([0, 1], [state.energy] * 2, color=colour, linewidth=2)
        axes.fill_between(
            [0, 1],
            state.energy - state.energy_std,
            state.energy + state.energy_std,
            color=colour,
            alpha=0.25,
            lw=0,
        )
        label = f"{_term(state.symmetry)}  {state.excitation_energy_ev:.2f} eV"
        axes.text(-0.05, height, label, color=colour, ha="right", va="center")
        if state.exact_energy is not None:
            axes.plot([1.3, 2.3], [state.exact_energy] * 2, color="0.2", linewidth=2)
            axes.plot([1, 1.3], [state.energy, state.exact_energy], ":", color="0.5", linewidth=1)
            axes.text(2.35, height, f"{1e3 * (state.energy - state.exact_energy):+z.2f} mHa", va="center")
    axes.set_xticks(*(([0.5, 1.8], ["variational", "exact"]) if exact else ([0.5], ["variational"])))
    axes.set_xlim(-1.0, 3.0 if exact else 1.5)
    axes.set_ylim(min(low, heights[0]) - 0.07 * span, max(high, heights[-1]) + 0.07 * span)
    return figure


def _spread(positions: Floats, gap: float) -> Floats:
    """Ascending positions, moved apart evenly until labels there do not overlap."""
    steps = gap * np.arange(len(positions))
    upward = np.maximum.accumulate(positions - steps)
    downward = np.minimum.accumulate((positions - steps)[::-1])[::-1]
    return np.asarray((upward + downward) / 2 + steps)


def _convergence(result: Result) -> Figure:
    graded = all(state.exact_energy is not None for state in result.states)
    y_label = f"Distance from the {'exact' if graded else 'final'} energy (hartree)"
    figure, axes = _figure("Element evaluations", y_label, result.converged)
    for number, state in enumerate(result.states):
        target = state.exact_energy if graded and state.exact_energy is not None else state.energy
        moments = [(m.evaluations, m.energies[number]) for m in result.history if len(m.energies) > number]
        counts, energies = np.transpose([*moments, (result.evaluations.total, state.energy)])
        label = f"{number}: {_term(state.symmetry)}"
        axes.step(
            counts,
            np.maximum(abs(energies - target), _FLOOR),
            where="post",
            label=label,
            marker="o",
            ms=4,
            markevery=[-1],
        )
    axes.axhline(CHEMICAL_ACCURACY, color="0.4", linestyle="--", linewidth=1, label="1.6 mHa")
    axes.set_yscale("log")
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _legend(figure)
    return figure


def _spectrum(result: Result) -> Figure:
    figure, axes = _figure("Excitation energy (eV)", "Oscillator strength", result.converged)
    states = [state for state in result.states if state.oscillator_strength is not None]
    centres = np.array([state.excitation_energy_ev for state in states])
    strengths = np.array([state.oscillator_strength for state in states])
    grid = np.linspace(max(centres.min() - 2, 0), centres.max() + 2, 1500)
    curve = strengths @ np.exp(-0.5 * ((grid - centres[:, None]) / _LINE_WIDTH_EV) ** 2)
    axes.fill_between(grid, curve, alpha=0.25, linewidth=0, label="broadened")
    axes.vlines(centres, 0, strengths, color="C0")
    if (dark := centres[strengths < _DARK]).size:
        axes.plot(dark, 0 * dark, "o", color="0.4", fillstyle="none", clip_on=False, label="forbidden")
    if len(dark) == len(states):
        axes.text(0.5, 0.6, "No transition to these states is allowed", ha="center", transform=axes.transAxes)
    top = max(curve.max(), 10 * _DARK)
    places = _spread(centres, (grid[-1] - grid[0]) * min(0.045, 1 / len(states)))
    for state, place, strength in zip(states, places, strengths, strict=True):
        axes.text(place, strength + 0.03 * top, _term(state.symmetry), rotation=90, ha="center", va="bottom")
    axes.set(xlim=(grid[0], grid[-1]), ylim=(0, 1.2 * top))
    _legend(figure)
    return figure
