"""Pictures of a result. Figures are made without pyplot, so a caller's backend and windows are untouched.

Matplotlib's layout engine and its mathematical text would take longer than a small run, so neither is used.
"""

import io
import re
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from qvqa.arrays import Floats
from qvqa.result import CHEMICAL_ACCURACY, EV_PER_HARTREE, Result
from qvqa.scans.result import ScanResult
from qvqa.storage import write_atomically

_LINE_WIDTH_EV = 0.3  # standard deviation of the Gaussian drawn over each line
_TOUCHING = 0.012  # of a level diagram's height
_DEGENERATE_EV = 0.01
_DARK = 1e-4  # an oscillator strength below this is drawn as forbidden
_FLOOR = 1e-7  # hartree; where the logarithmic axis ends
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def draw_result(result: Result, folder: Path) -> list[Path]:
    figures = {"levels.png": _levels(result)}
    if any(moment.energies for moment in result.history):
        figures["convergence.png"] = _convergence(result)
    if any(state.oscillator_strength is not None for state in result.states):
        figures["spectrum.png"] = _spectrum(result)
    return [_saved(figure, folder / name) for name, figure in figures.items()]


def draw_scan(scan: ScanResult, folder: Path) -> Path:
    x_label = f"{scan.variable} ({scan.unit})" if scan.unit else scan.variable
    figure, axes = _figure(x_label, "Energy (hartree)", scan)
    points = sorted(scan.points, key=lambda point: point.value)
    values = [point.value for point in points]
    for number, curve in enumerate(scan.curves):
        states = [point.state_on(curve) for point in points]
        energies = [state.energy if state else np.nan for state in states]
        errors = np.array([state.energy_std if state else 0.0 for state in states])
        style = {"color": f"C{number}", "marker": "o", "markersize": 4, "label": _term(curve)}
        axes.errorbar(values, energies, errors if errors.any() else None, **style)  # type: ignore[arg-type]
        corrected = [(state and state.corrected_energy) or np.nan for state in states]
        if not np.isnan(corrected).all():
            axes.plot(values, corrected, "--", color=f"C{number}", label=f"{_term(curve)}, NEVPT2")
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
    if all(value.is_integer() for value in values):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    _legend(figure)
    return _saved(figure, folder / "scan.png")


def _saved(figure: Figure, path: Path) -> Path:
    _fit_margins(figure)
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    write_atomically(path, picture.getvalue())
    return path


def _fit_margins(figure: Figure) -> None:
    """Leaves room, in inches, for the labels and the legend."""
    (axes,), (width, height) = figure.axes, figure.get_size_inches()
    left = 0.45 + 0.09 * max(len(label.get_text()) for label in axes.get_yticklabels())
    right = 0.25 + sum(legend.get_window_extent().width for legend in figure.legends) / figure.dpi
    if (missing := left + right + 3.5 - width) > 0:
        figure.set_figwidth(width := width + missing)
    figure.subplots_adjust(left / width, 0.52 / height, 1 - right / width, 1 - 0.32 / height)


def _figure(x_label: str, y_label: str, result: Result | ScanResult) -> tuple[Figure, Axes]:
    figure = FigureCanvasAgg(Figure(figsize=(6.4, 4.0), dpi=120)).figure
    figure.set_layout_engine("none")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(useOffset=False)
    if not result.converged:
        axes.set_title("Not converged", color="red")
    if (result.config.get("molecule") or {}).get("orbitals") == "optimised":
        axes.set_title("optimised orbitals", loc="right", fontsize="medium", color="0.4")
    return figure, axes


def _legend(figure: Figure) -> None:
    if entries := len(figure.axes[0].get_legend_handles_labels()[0]):
        figure.legend(loc="upper right", frameon=False, ncols=1 + entries // 17)


def _term(label: str) -> str:
    """'2 3B1u' as a term symbol, with the multiplicity raised."""
    raised = re.sub(r"^(\d+ )?(\d+)(?=[^\d ])", lambda m: (m[1] or "") + m[2].translate(_RAISED), label)
    return raised.replace("$", "")


def _corrected_excitations(result: Result) -> Floats | None:
    """In eV, if every state has a corrected energy."""
    energies = np.array([state.corrected_energy for state in result.states], dtype=np.float64)
    return None if np.isnan(energies).any() else (energies - energies[0]) * EV_PER_HARTREE


def _levels(result: Result) -> Figure:
    figure, axes = _figure("", "Energy (hartree)", result)
    figure.set_figheight(max(figure.get_figheight(), 0.24 * len(result.states)))
    energies = np.array([state.energy for state in result.states])
    exact = [state.exact_energy for state in result.states if state.exact_energy is not None]
    low, high = min([energies[0], *exact]), max([energies[-1], *exact])
    span = max(high - low, 0.01)
    heights = _spread(energies, span * min(0.06, 1 / len(energies)))
    bars = _side_by_side(energies, _TOUCHING * span)
    corrected = _corrected_excitations(result)
    for number, (state, height, bar) in enumerate(zip(result.states, heights, bars, strict=True)):
        colour, energy, std = f"C{number}", state.energy, state.energy_std
        axes.plot(bar, [energy] * 2, color=colour, linewidth=2)
        axes.fill_between(bar, energy - std, energy + std, color=colour, alpha=0.25, linewidth=0)
        label = f"{_term(state.symmetry)}  {state.excitation_energy_ev:.2f} eV"
        label += "" if corrected is None else f" ({corrected[number]:.2f})"
        axes.text(-0.2, height, label, color=colour, ha="right", va="center")
        axes.plot([-0.17, -0.03], [height, energy], color=colour, linewidth=0.5)
        if state.exact_energy is not None:
            axes.plot([1.03, 1.27], [energy, state.exact_energy], ":", color="0.5", linewidth=1)
            error = f"{1e3 * (energy - state.exact_energy):+z.2f}" + (
                f" \u00b1 {1e3 * std:.2f}" if std else ""
            )
            axes.text(2.4, height, f"{error} mHa", color=colour, va="center")
    for energy, bar in zip(exact, _side_by_side(np.array(exact), _TOUCHING * span), strict=True):
        axes.plot(1.3 + bar, [energy] * 2, color="0.2", linewidth=2)
    axes.set_xticks(*(([0.5, 1.8], ["variational", "exact"]) if exact else ([0.5], ["variational"])))
    axes.set_xlim(-1.3 if corrected is None else -2.1, 3.5 if exact else 1.5)
    if corrected is not None:
        axes.set_xlabel("In brackets: excitation energies with NEVPT2")
    middle, margin = (low + high) / 2, 0.07 * span
    axes.set_ylim(min(middle - span / 2, heights[0]) - margin, max(middle + span / 2, heights[-1]) + margin)
    return figure


def _side_by_side(energies: Floats, gap: float) -> list[Floats]:
    """Each level's ends between 0 and 1. Levels that would hide each other share that width."""
    groups = np.split(energies, np.flatnonzero(np.diff(energies) > gap) + 1)
    return [np.array([k, k + 0.9]) / (len(group) - 0.1) for group in groups for k in range(len(group))]


def _spread(positions: Floats, gap: float) -> Floats:
    """Ascending positions, moved apart evenly until labels there do not overlap."""
    steps = gap * np.arange(len(positions))
    upward = np.maximum.accumulate(positions - steps)
    downward = np.minimum.accumulate((positions - steps)[::-1])[::-1]
    return np.asarray((upward + downward) / 2 + steps)


def _convergence(result: Result) -> Figure:
    graded = all(state.exact_energy is not None for state in result.states)
    y_label = f"Distance from the {'exact' if graded else 'final'} energy (hartree)"
    figure, axes = _figure("Element evaluations", y_label, result)
    for number, state in enumerate(result.states):
        target = state.exact_energy if graded and state.exact_energy is not None else state.energy
        moments = [(m.evaluations, m.energies[number]) for m in result.history if len(m.energies) > number]
        counts, energies = np.transpose([*moments, (result.evaluations.total, state.energy)])
        label = f"{number}: {_term(state.symmetry)}"
        # Later lines are thinner, so that those which coincide all show.
        width = np.linspace(3.0, 1.0, len(result.states))[number] if len(result.states) > 1 else 1.5
        distances = np.maximum(abs(energies - target), _FLOOR)
        axes.step(
            counts, distances, "o-", where="post", label=label, lw=width, ms=1 + 2.5 * width, markevery=[-1]
        )
    axes.axhline(CHEMICAL_ACCURACY, color="0.4", linestyle="--", linewidth=1, label="1.6 mHa")
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, 1e-4), max(high, 1e-2))  # so that there are powers of ten to label
    axes.yaxis.set_major_formatter(lambda y, _: _power_of_ten(y))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _legend(figure)
    return figure


def _power_of_ten(value: float) -> str:
    bound = "\u2264" if np.isclose(value / _FLOOR, 1) else ""
    return f"{bound}10{str(round(np.log10(value))).translate(_RAISED)}"


def _spectrum(result: Result) -> Figure:
    figure, axes = _figure("Excitation energy (eV)", "Oscillator strength", result)
    plain, corrected = (
        np.array([s.excitation_energy_ev for s in result.states]),
        _corrected_excitations(result),
    )
    energies = plain if corrected is None else corrected
    shown = [
        k for k in np.argsort(energies, kind="stable") if result.states[k].oscillator_strength is not None
    ]
    states, centres, plain = [result.states[k] for k in shown], energies[shown], plain[shown]
    strengths = np.array([state.oscillator_strength for state in states])
    grid = np.linspace(max(min(*centres, *plain) - 2, 0), max(*centres, *plain) + 2, 1500)
    curve, uncorrected = (
        strengths @ np.exp(-0.5 * ((grid - lines[:, None]) / _LINE_WIDTH_EV) ** 2)
        for lines in (centres, plain)
    )
    if corrected is not None:
        axes.set_xlabel("Excitation energy with NEVPT2 (eV)")
        axes.plot(grid, uncorrected, color="0.7", linewidth=1, label="uncorrected")
    if (dark := centres[strengths < _DARK]).size:
        axes.plot(dark, 0 * dark, "o", color="0.4", fillstyle="none", clip_on=False, label="forbidden")
    if len(dark) == len(states):
        note = "No transition to these states is allowed"
        axes.text(0.5, 0.5, note, ha="center", transform=axes.transAxes, backgroundcolor="white")
        top = 1.0
    else:
        axes.fill_between(grid, curve, alpha=0.25, linewidth=0, label="broadened")
        # The lines of a degenerate level stand on each other, as their intensities add.
        same = np.tril(abs(centres[:, None] - centres) < _DEGENERATE_EV)
        axes.vlines(centres, 0, same @ strengths, color="C0")
        top = max(curve.max(), uncorrected.max())
    gap = (grid[-1] - grid[0]) * min(0.05, 1 / len(states))
    places = _spread(centres, gap)
    for state, place, centre in zip(states, places, centres, strict=True):
        axes.plot([centre, centre, place], top * np.array([0, 1.04, 1.12]), color="0.7", lw=0.5, zorder=0)
        axes.text(place, 1.13 * top, _term(state.symmetry), rotation=90, ha="center", va="bottom")
    axes.set(xlim=(min(grid[0], places[0] - gap), max(grid[-1], places[-1] + gap)), ylim=(0, 1.28 * top))
    _legend(figure)
    return figure
