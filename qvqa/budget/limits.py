"""The limits of a run: their defaults, raising them, and the part that the method may plan with."""

import math
from typing import NamedTuple

from qvqa.config import Config
from qvqa.errors import InputError

# IBM's own estimate of the time that it charges for.
SECONDS_PER_JOB = 2.0
SECONDS_PER_SHOT = 0.35e-3

DEFAULT_JOBS = 300  # on hardware
_USUAL_BATCHES = 70  # a run of a few states takes up to about so many, whatever its shots
_RESERVE = 20  # on hardware the method leaves one part in so many for failed jobs
_TIME_FOR_JOBS = 0.2  # of `max_minutes`: the most that may go to the fixed time of starting jobs


class Cost(NamedTuple):
    """What the method spends, or may spend. A batch is one job on a device, unless it must be split."""

    evaluations: float = math.inf
    shots: float = math.inf
    batches: float = math.inf


class Tariff(NamedTuple):
    """How a backend turns batches into jobs."""

    hardware: bool = False  # or what may stand for it: jobs can fail, and there is always a limit on them
    jobs_per_batch: int = 1
    shots_per_job: float = math.inf  # a batch takes one more job for each so many shots


def device_minutes(jobs: float, shots: float) -> float:
    return (SECONDS_PER_JOB * jobs + SECONDS_PER_SHOT * shots) / 60


class Budget(NamedTuple):
    """The limits of a whole run, as the config names them. None is no limit."""

    max_evaluations: int
    max_shots: int | None = None
    max_jobs: int | None = None
    max_minutes: float | None = None

    @classmethod
    def of(cls, config: Config) -> "Budget":
        backend = config.backend
        return cls(config.method.max_evaluations, backend.max_shots, backend.max_jobs, backend.max_minutes)

    def with_defaults(self, default_shots: int | None, tariff: Tariff) -> "Budget":
        """`default_shots` is None for a backend that takes none."""
        if default_shots is None and self.max_minutes is not None:
            raise InputError(
                "backend.max_minutes has no effect without shots. Remove it, or set backend.shots."
            )
        shots = None if default_shots is None else self.max_shots or default_shots
        jobs = DEFAULT_JOBS + int((shots or 0) // tariff.shots_per_job) if tariff.hardware else None
        return self._replace(max_shots=shots, max_jobs=self.max_jobs or jobs)

    def likely_minutes(self, tariff: Tariff) -> float:
        """The device time of a run that spends all its shots."""
        shots = self.max_shots or 0
        jobs = _USUAL_BATCHES * tariff.jobs_per_batch + shots // tariff.shots_per_job
        return min(device_minutes(min(jobs, self.max_jobs or jobs), shots), self.max_minutes or math.inf)

    def raised_to(self, config: Config) -> "Budget":
        """With the limits that the config sets, none of which may be lower."""
        given = Budget.of(config)._asdict()
        if "max_evaluations" not in config.method.model_fields_set:
            given["max_evaluations"] = None
        if self.max_shots is None:
            given["max_shots"] = None
        for (name, now), before in zip(given.items(), self, strict=True):
            if now is not None and now < (before or math.inf):
                raise InputError(
                    f"{key_of(name)} is {now}, but the stored run was planned with {before or 'no limit'}. "
                    "A resume may raise a budget, but not lower it."
                )
        return self._replace(**{name: now for name, now in given.items() if now is not None})

    def set_in(self, config: Config) -> Config:
        limits = self._asdict()
        method = config.method.model_copy(update={"max_evaluations": limits.pop("max_evaluations")})
        backend = config.backend.model_copy(update=limits)
        return config.model_copy(update={"method": method, "backend": backend})

    def allowance(self, tariff: Tariff) -> Cost:
        """What the method may plan with."""
        shots, jobs = self.max_shots or math.inf, self.max_jobs or math.inf
        if self.max_minutes is not None:
            seconds = 60 * self.max_minutes
            jobs = min(jobs, max(_TIME_FOR_JOBS * seconds // SECONDS_PER_JOB, tariff.jobs_per_batch))
            shots = min(shots, max(seconds - jobs * SECONDS_PER_JOB, 0.0) // SECONDS_PER_SHOT)
        if tariff.hardware:
            shots, jobs = (
                limit - limit // _RESERVE if limit < math.inf else limit for limit in (shots, jobs)
            )
        if jobs < math.inf:
            splits = shots // tariff.shots_per_job if shots < math.inf else 0
            jobs = (jobs - splits) // tariff.jobs_per_batch
        return Cost(self.max_evaluations, shots, jobs)

    def limiting_keys(self, tariff: Tariff) -> list[str]:
        """The config's key that sets each field of the allowance."""
        timed, untimed = self.allowance(tariff), self._replace(max_minutes=None).allowance(tariff)
        return [
            key_of("max_minutes" if with_time < without else name)
            for name, with_time, without in zip(self._fields, timed, untimed, strict=False)
        ]


def key_of(limit: str) -> str:
    return f"{'method' if limit == 'max_evaluations' else 'backend'}.{limit}"
