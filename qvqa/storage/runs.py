"""A run in memory, and a run in a folder: how it goes on from what is stored, and what it stores."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from qvqa.backends.connection import Connection
from qvqa.budget.ledger import Ledger
from qvqa.config import Config
from qvqa.fermions.system import System
from qvqa.method import stages
from qvqa.method.plan import Plan
from qvqa.method.search import Search, Settings
from qvqa.result import Progress, Result
from qvqa.storage import folder as files
from qvqa.storage.files import RESULT, load_result, save_result, write_atomically
from qvqa.storage.format_1 import OldRun, read_old_run
from qvqa.storage.journal import Journal, JournalledBackend, OtherQuestionError, has_snapshot
from qvqa.storage.records import read_records
from qvqa.storage.snapshot import Snapshot, load_snapshot, save_snapshot
from qvqa.variational.queries import Backend

Watcher = Callable[[Progress], None]

_ANGLES_SPACING = 1.05  # the ratio of evaluations between two notes of the angles; with shots, every step

logger = logging.getLogger(__name__)


class Run:
    """A run that stores nothing."""

    def __init__(self, system: System, config: Config, progress: Watcher | None) -> None:
        self.system, self.config, self._progress = system, config, progress
        self.ledger = Ledger(config.method.seed, budget=Settings.of(config).budget)

    def finished_result(self) -> Result | None:
        """The stored result, if the config asks for nothing more."""
        return None

    def backend(self, connection: Connection) -> Backend:
        return connection.backend

    def first_search(self, plan: Plan, previous: Result | None) -> Search:
        search = stages.begin(plan, previous)
        self.ledger.budget = search.settings.budget
        return search

    def advance(self, plan: Plan, search: Search) -> Search:
        return stages.advance(plan, search, self._observe)

    def keep(self, result: Result) -> None:
        pass

    def _observe(self, moment: Progress, search: Search) -> None:
        if self._progress is not None:
            self._progress(moment)


class StoredRun(Run):
    """Stores the search after each stage, and the backend's answers in between."""

    def __init__(
        self, folder: Path, begun: bool, system: System, config: Config, progress: Watcher | None
    ) -> None:
        super().__init__(system, config, progress)
        self._folder, self._path = folder, folder / files.JOURNAL
        self._snapshot: Snapshot | None = None
        self._old: OldRun | None = None
        self._journal: Journal | None = None
        self._noted = 0  # evaluations when the angles were last noted
        if not begun:
            (folder / files.SEARCH).unlink(missing_ok=True)
            self._open_journal(None)
        elif read_records(self._path).version == 1:
            self._open_old(read_old_run(self._path))
        elif (folder / files.SEARCH).exists() or has_snapshot(self._path):
            self._snapshot = load_snapshot(folder / files.SEARCH)
            self.ledger.batches = self._snapshot.batches
            self._open_journal(self._snapshot.number)
        else:  # it paid for a job while it connected, and got no further
            self._open_journal(0)

    def finished_result(self) -> Result | None:
        if self._old is not None and (result := self._old.result) is not None:
            before = _old_settings(self._old, result)
            after = before.changed_to(self.config)
            is_done = result.converged and not result.evaluations.shots
            return (
                result
                if after == before or (is_done and after._replace(budget=before.budget) == before)
                else None
            )
        if self._snapshot is None or not self._snapshot.reported or not (self._folder / RESULT).exists():
            return None
        settings = self._snapshot.search.settings
        return load_result(self._folder) if settings.changed_to(self.config) == settings else None

    def backend(self, connection: Connection) -> Backend:
        if self._old is not None and self._old.result is None and connection.paid:
            raise self._old.refusal(self._folder)
        return JournalledBackend(connection.backend, lambda: self.journal, connection.paid)

    @property
    def journal(self) -> Journal:
        assert self._journal is not None
        return self._journal

    def first_search(self, plan: Plan, previous: Result | None) -> Search:
        if self._old is not None:
            return self._migrated(plan, self._old, previous)
        if self._snapshot is None:
            return self._stored(super().first_search(plan, previous))
        search = self._snapshot.search
        settings = search.settings.changed_to(self.config)
        self.ledger.budget = settings.budget
        if changes := search.settings.method_changes(settings):
            search = self._recovered(plan, search, f"as {changes}")
        # A raised budget waits for the end of the stage that the journal is in, or that would not replay.
        return search if self.journal.is_ahead else self._stored(self._adjusted(plan, search))

    def advance(self, plan: Plan, search: Search) -> Search:
        try:
            advanced = super().advance(plan, search)
            self.journal.check_all_replayed()
        except OtherQuestionError:
            reason = "as its journal answers other questions than this release, on this machine, asks"
            return self._stored(self._adjusted(plan, self._recovered(plan, search, reason)))
        return self._stored(self._adjusted(plan, advanced))

    def keep(self, result: Result) -> None:
        assert self._snapshot is not None
        save_result(self._folder, result)
        save_snapshot(self._folder / files.SEARCH, replace(self._snapshot, reported=True))

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def _stored(self, search: Search) -> Search:
        self.journal.mark(self._save(search).number)
        return search

    def _save(self, search: Search) -> Snapshot:
        self._snapshot = Snapshot(
            search, self._snapshot.number + 1 if self._snapshot else 0, self.ledger.batches
        )
        save_snapshot(self._folder / files.SEARCH, self._snapshot)
        return self._snapshot

    def _observe(self, moment: Progress, search: Search) -> None:
        if moment.objective is not None and (
            moment.shots or moment.evaluations >= _ANGLES_SPACING * self._noted
        ):
            assert self._snapshot is not None
            before = self._snapshot.search.states
            moved = {
                s.label: s.angles.tolist()
                for s, old in zip(search.states, before, strict=False)
                if s.angles is not old.angles and s.ansatz is old.ansatz
            }
            self.journal.note_angles({"angles": moved, "by_element": search.by_element})
            self._noted = moment.evaluations
        super()._observe(moment, search)

    def _adjusted(self, plan: Plan, search: Search) -> Search:
        settings = search.settings.changed_to(self.config)
        return (
            search
            if settings == search.settings
            else stages.with_settings(plan, self._charged(plan, search), settings)
        )

    def _charged(self, plan: Plan, search: Search) -> Search:
        """With the ledger's counts where they are higher: it also knows of failed and abandoned jobs."""
        batches = -(-self.ledger.jobs // plan.tariff.jobs_per_batch)
        higher = {
            "shots": max(search.spent.shots, self.ledger.shots),
            "batches": max(search.spent.batches, batches),
        }
        return replace(search, spent=search.spent.model_copy(update=higher))

    def _recovered(self, plan: Plan, search: Search, reason: str) -> Search:
        """The stored search at the last angles that the journal noted, with all that was spent since."""
        search, noted = search.copy(), self.journal.angles or {"angles": {}, "by_element": {}}
        for label, angles in noted["angles"].items():
            search.states[int(label)].move_to(np.array(angles))
        search.by_element = Counter(search.by_element) | Counter(noted["by_element"])
        search.spent += self.journal.spent
        search = self._charged(plan, search)
        self._note(
            search,
            f"After {search.spent.total:,} evaluations the run went on from its last state, {reason}.",
        )
        self.ledger.in_flight = {}
        self.ledger.save()
        return self._stored(search)

    def _note(self, search: Search, note: str) -> None:
        logger.warning("%s: %s", self._folder, note)
        search.notes.append(note)

    def _open_journal(self, snapshot: int | None) -> None:
        self._journal = Journal(self._path, self.ledger, snapshot)

    def _open_old(self, old: OldRun) -> None:
        self._old, self.ledger.choices = old, old.choices
        if old.result is None and self.config.backend.kind == "ibm":
            raise old.refusal(self._folder)

    def _migrated(self, plan: Plan, old: OldRun, previous: Result | None) -> Search:
        """Starts the search of a run in format 1, whose journal is kept under another name."""
        if old.result is None:
            search = super().first_search(plan, previous)
            self._note(
                search,
                f"The {old.evaluations:,} evaluations of release 0.1 had no angles, and were redone.",
            )
        else:
            settings = _old_settings(old, old.result).changed_to(self.config)
            search = stages.continued(plan, old.result, settings)
            self.ledger.budget, self.ledger.jobs, self.ledger.shots = settings.budget, old.jobs, old.shots
            self.ledger.batches = old.result.evaluations.batches
            self._note(
                search, f"The run went on from its stored states, after {search.spent.total:,} evaluations."
            )
        write_atomically(self._folder / files.OLD_JOURNAL, self._path.read_bytes())
        self._save(search)  # before the old journal goes: until then, a crash only repeats the migration
        self._open_journal(None)
        self.journal.save_ledger()
        return self._stored(search)


def _old_settings(old: OldRun, result: Result) -> Settings:
    assert old.budget is not None
    return Settings(old.budget, result.config["method"]["tolerance"], result.config["method"]["optimizer"])


@contextmanager
def open_run(
    out: Path | None,
    resume: bool,
    build: Callable[[], System],
    config: Config,
    primitives: str,
    progress: Watcher | None,
) -> Iterator[Run]:
    """`primitives` names what was passed from Python in place of `backend.kind`."""
    if out is None:
        yield Run(build(), config, progress)
        return
    with files.locked(out):
        system, begun = files.open_folder(out, build, config, primitives, resume)
        with closing(StoredRun(out, begun, system, config, progress)) as run:
            yield run
