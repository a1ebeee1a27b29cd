"""Optimised orbitals: runs alternate with PySCF's orbital optimisation, as in two-step CASSCF.

Each run is a step. Its folder also holds its orbitals, so a resume goes on in the last one.
"""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qvqa.arrays import Floats
from qvqa.backends.connection import Supplied
from qvqa.budget.limits import Budget
from qvqa.chemistry.active import Solution
from qvqa.config import Config
from qvqa.counts import NO_EVALUATIONS, Evaluations
from qvqa.errors import InputError
from qvqa.interop.orbitals import carried_over, improved_orbitals
from qvqa.result import CHEMICAL_ACCURACY, Progress, Result
from qvqa.running import run_system
from qvqa.storage.files import load_result, reading, write_atomically, writing
from qvqa.storage.runs import Watcher

_MAX_STEPS = 50
_STEPS_WITH_SHOTS = 6  # a run spends all the shots that it is given, so they are shared out beforehand
_LEAST_GAIN = 0.02  # of the tolerance. The average is stationary in the orbitals, but no one state is
_ORBITALS = "orbitals.npy"


@dataclass
class OrbitalSteps:
    """One orbital optimisation. `folder` gets a folder for each step."""

    config: Config
    supplied: Supplied | None
    folder: Path | None
    progress: Watcher | None
    done: list[Result] = field(default_factory=list)

    def optimise(self, solution: Solution, previous: Result | None) -> tuple[Solution, Result]:
        """The last step's orbitals and states, with the cost of all. `previous` is a nearby geometry's."""
        solution, previous = self._start(solution, previous)
        self.done.append(self._run(solution, previous))
        while True:
            if (coefficients := self._stored_orbitals(len(self.done))) is None:
                coefficients, gain = improved_orbitals(solution, self.done[-1].states)
                if (doubts := self._verdict(gain)) is not None:
                    return solution, self._joined(solution, doubts)
                self._store_orbitals(coefficients)
            moved = solution.with_orbitals(coefficients)
            keeps_symmetry = moved.system.point_group == solution.system.point_group
            try:
                self.done.append(self._run(moved, self.done[-1] if keeps_symmetry else None))
            except InputError:
                if self._left().max_evaluations >= min(step.evaluations.total for step in self.done):
                    raise
                spent = "The orbitals are not converged: the budget method.max_evaluations is spent."
                return solution, self._joined(solution, [spent])
            solution = moved

    def _start(self, solution: Solution, previous: Result | None) -> tuple[Solution, Result | None]:
        """A neighbour's states are a start only together with its orbitals."""
        carried = None
        if previous is not None and previous.orbitals is not None:
            carried = carried_over(np.array(previous.orbitals), solution)
        if (coefficients := self._stored_orbitals(0)) is None:
            self._store_orbitals(coefficients := solution.coefficients if carried is None else carried)
        return solution.with_orbitals(coefficients), None if carried is None else previous

    def _run(self, solution: Solution, previous: Result | None) -> Result:
        out = self._step_folder(len(self.done))
        if out is not None and self._stored_orbitals(len(self.done) + 1) is not None:
            return load_result(out)
        method = self.config.method.model_copy(update={"density_matrices": 2, "correction": None})
        config = self._left().set_in(self.config.model_copy(update={"method": method}))
        before, watcher = self._spent(), self.progress
        return run_system(
            solution.system,
            config,
            supplied=self.supplied,
            previous=previous,
            out=out,
            resume=True,
            progress=None if watcher is None else lambda moment: watcher(_counted_on(moment, before)),
        )

    def _spent(self) -> Evaluations:
        return sum((step.evaluations for step in self.done), NO_EVALUATIONS)

    def _left(self) -> Budget:
        """The next step's part of the budget."""
        whole, spent = Budget.of(self.config), self._spent()
        parts = max(_STEPS_WITH_SHOTS - len(self.done), 1)
        return Budget(
            max(whole.max_evaluations - spent.total, 1),
            whole.max_shots and max((whole.max_shots - spent.shots) // parts, 1),
            whole.max_jobs and max((whole.max_jobs - spent.batches) // parts, 1),
            whole.max_minutes and max((whole.max_minutes - spent.minutes) / parts, 1e-9),
        )

    def _verdict(self, gain: float) -> list[str] | None:
        """None to go on, or else the doubts with which to stop."""
        last, tolerance = self.done[-1], self.config.method.tolerance
        noise = float(np.mean([state.energy_std for state in last.states]))
        if gain < _LEAST_GAIN * tolerance + 0.1 * noise:
            return []
        is_shared_out = last.evaluations.shots or self.config.backend.max_jobs
        if len(self.done) < (_STEPS_WITH_SHOTS if is_shared_out else _MAX_STEPS):
            return None
        if gain < (max(tolerance, 0.1 * CHEMICAL_ACCURACY) if noise else tolerance) + noise:
            return []
        return [
            f"The orbitals are not converged after {len(self.done)} steps: another would lower the average "
            f"energy by {1e3 * gain:.2g} mHa. Start from orbitals of the right character, as by labels."
        ]

    def _joined(self, solution: Solution, doubts: list[str]) -> Result:
        last, history, before = self.done[-1], [], NO_EVALUATIONS
        for step in self.done:
            history += [_counted_on(moment, before) for moment in step.history]
            before += step.evaluations
        kept = {} if self.config.method.density_matrices == 2 else {"rdm2": None}
        steps = "1 step" if len(self.done) == 1 else f"{len(self.done)} steps"
        update = {
            "converged": last.converged and not doubts,
            "warnings": [*last.warnings, *doubts],
            "notes": [*last.notes, f"The orbitals were optimised for these states' average, in {steps}."],
            "states": [state.model_copy(update=kept) for state in last.states],
            "evaluations": before,
            "history": history,
            "orbitals": solution.coefficients[:, : solution.active.stop].tolist(),
            "config": self._resolved(last.config),
        }
        return last.model_copy(update=update)

    def _resolved(self, of_step: dict[str, Any]) -> dict[str, Any]:
        """A step's resolved config, with what was asked of the whole."""
        method = self.config.method.model_dump(include={"max_evaluations", "density_matrices", "correction"})
        backend = self.config.backend.model_dump(include={"max_shots", "max_jobs", "max_minutes"})
        return of_step | {"method": of_step["method"] | method, "backend": of_step["backend"] | backend}

    def _step_folder(self, number: int) -> Path | None:
        return None if self.folder is None else self.folder / f"{number:02}"

    def _stored_orbitals(self, number: int) -> Floats | None:
        if (folder := self._step_folder(number)) is None or not (folder / _ORBITALS).exists():
            return None
        with reading(folder / _ORBITALS):
            return np.asarray(np.load(folder / _ORBITALS, allow_pickle=False))

    def _store_orbitals(self, coefficients: Floats) -> None:
        if (folder := self._step_folder(len(self.done))) is not None:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
            np.save(content := io.BytesIO(), coefficients)
            write_atomically(folder / _ORBITALS, content.getvalue())


def _counted_on(moment: Progress, before: Evaluations) -> Progress:
    counts = {
        "evaluations": before.total + moment.evaluations,
        "worst_element": before.worst_element + moment.worst_element,
        "shots": before.shots + moment.shots,
    }
    return moment.model_copy(update=counts)
