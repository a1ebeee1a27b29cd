"""Stores a format's fixtures. Run it once, with the release that wrote that format: python store.py FOLDER"""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator

import qvqa
import upoqa

CHAIN = {"atoms": "H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3"}
H2 = {"atoms": "H 0 0 0; H 0 0 0.735"}
SHOTS = {"shots": 1000, "max_shots": 1_000_000}
CONFIGS = {
    "finished": {"molecule": H2},
    "out-of-budget": {"molecule": CHAIN, "states": {"count": 2}, "method": {"max_evaluations": 120}},
    "shots": {"molecule": H2, "backend": SHOTS},
    "interrupted": {"molecule": CHAIN, "states": {"count": 2}},
    "interrupted-paid": {"molecule": H2, "backend": SHOTS},
    "scan": {"molecule": {"atoms": "H 0 0 0; H 0 0 r"}, "scan": {"variable": "r", "values": [0.7, 0.8, 0.9]}},
}


class Device(BaseEstimatorV2):
    """An Estimator of unknown make, so its jobs count as paid for."""

    def __init__(self):
        self.jobs, self._simulator = 0, StatevectorEstimator(seed=np.random.default_rng(0))

    def run(self, pubs, *, precision=None):
        self.jobs += 1
        return self._simulator.run(pubs, precision=0.2 * precision)


def link(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def minimize_chain(checkpoint, element=link, **options):
    return upoqa.minimize([element] * 2, np.zeros(3), [[0, 1], [1, 2]], checkpoint=checkpoint, **options)


def stop_when(reached):
    def progress(moment):
        if reached(moment):
            raise KeyboardInterrupt

    return progress


def store(folder):
    for name in ("finished", "out-of-budget", "shots"):
        qvqa.run(CONFIGS[name], out=folder / name)
    with suppress(KeyboardInterrupt):
        stop = stop_when(lambda moment: moment.evaluations > 150)
        qvqa.run(CONFIGS["interrupted"], out=folder / "interrupted", progress=stop)
    with suppress(KeyboardInterrupt):
        device = Device()
        stop = stop_when(lambda _: device.jobs > 3)
        qvqa.run(CONFIGS["interrupted-paid"], device, out=folder / "interrupted-paid", progress=stop)
    qvqa.scan(CONFIGS["scan"], out=folder / "scan")
    with suppress(KeyboardInterrupt):
        stop = stop_when(lambda scan: scan.points[1].status == "converged")
        qvqa.scan(CONFIGS["scan"], out=folder / "interrupted-scan", progress=stop)
    minimize_chain(folder / "checkpoint.jsonl", maxfev=30)
    for lock in folder.rglob(".lock"):
        lock.unlink()


if __name__ == "__main__":
    store(Path(sys.argv[1]))
