"""A stand-in for IBM's service, behind Runtime's own backend, encoder, job and decoder classes.

It replaces only the HTTP client, and runs each job on Aer with the noise of a device's snapshot.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple
from unittest import mock

import qiskit_ibm_runtime as runtime
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qvqa.backends.ibm.fakes import snapshot

DONE = {"status": "Completed"}


class Submission(NamedTuple):
    shots: int  # of each circuit
    executions: int
    bits: int  # of each execution
    twirled: bool


class Service:
    """`states`, `replies` and `refusals` list, by job number, what to answer before the true answer."""

    is_local = False

    def __init__(self, device: str) -> None:
        fake = snapshot(device)
        self.device = runtime.IBMBackend(fake.configuration(), self, self)
        self.device._properties = fake.properties()
        self.submissions: list[Submission] = []
        self.states: dict[int, list[Any]] = defaultdict(list)
        self.replies: dict[int, list[Any]] = defaultdict(list)
        self.refusals: dict[int, list[Any]] = defaultdict(list)
        self.seconds_left: float | None = None
        self.choices = 0
        self._results: list[str] = []

    @property
    def shots(self) -> int:
        return sum(submission.executions for submission in self.submissions)

    @contextmanager
    def installed(self) -> Iterator["Service"]:
        with mock.patch.object(runtime, "QiskitRuntimeService", return_value=self):
            yield self

    def least_busy(self, **_: Any) -> Any:
        self.choices += 1
        return self.device

    def backend(self, name: str) -> Any:
        if name != self.device.name:
            raise QiskitBackendNotFoundError("No backend matches the criteria.")
        return self.device

    def usage(self) -> dict[str, Any]:
        return {} if self.seconds_left is None else {"usage_remaining_seconds": self.seconds_left}

    def job(self, job_id: str) -> Any:
        return runtime.RuntimeJobV2(self.device, self, job_id, "executor", self)

    def job_get(self, job_id: str, **_: Any) -> dict[str, Any]:
        return {"state": _next(self.states[int(job_id)], DONE)}

    def job_results(self, job_id: str) -> Any:
        return _next(self.replies[int(job_id)], self._results[int(job_id)])

    def job_logs(self, job_id: str) -> str:
        return ""

    def _run(self, inputs: dict[str, Any], **_: Any) -> Any:
        number = len(self.submissions)
        _next(self.refusals[number], None)
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
        request = converter.model.model_validate_json(json.dumps(inputs, cls=runtime.RuntimeEncoder))
        program, _options = converter.decoder(request)
        samplexes = [item.samplex.finalize() for item in program.items if hasattr(item, "samplex")]
        simulator = AerSimulator(noise_model=_noise(self.device.name, _used_qubits(program)))
        results = run_quantum_program(simulator, program, SimulatorOptions(seed_simulator=number))
        encoded = [
            models.QuantumProgramResultItemModel(
                results={name: models.CompressedTensorModel.from_numpy(bits) for name, bits in item.items()},
                metadata=models.ItemMetadataModel(),
            )
            for item in results
        ]
        reply = models.QuantumProgramResultModel(
            data=encoded,
            metadata=models.MetadataModel(chunk_timing=[]),
            passthrough_data=request.quantum_program.passthrough_data,
            semantic_role=program._semantic_role,
        )
        self._results.append(reply.model_dump_json())
        executions = program.shots * sum(item.size() for item in program.items)
        bits = max(item.circuit.num_clbits for item in program.items)
        self.submissions.append(Submission(program.shots, executions, bits, bool(samplexes)))
        return self.job(str(number))


def _next(script: list[Any], otherwise: Any) -> Any:
    answer = script.pop(0) if script else otherwise
    if isinstance(answer, BaseException):
        raise answer
    return answer


def _used_qubits(program: Any) -> frozenset[int]:
    circuits = (item.circuit for item in program.items)
    return frozenset(
        c.find_bit(qubit).index
        for c in circuits
        for step in c.data
        if step.name != "barrier"
        for qubit in step.qubits
    )


@cache
def _errors(device: str) -> tuple[Any, Any]:
    target = snapshot(device).target
    return basic_device_gate_errors(target=target), basic_device_readout_errors(target=target)


@cache
def _noise(device: str, qubits: frozenset[int]) -> NoiseModel:
    """Of these qubits alone, since Aer reads the whole model for each circuit."""
    model, (gates, readouts) = NoiseModel(), _errors(device)
    for name, place, error in gates:
        if qubits.issuperset(place) and name not in ("id", "reset"):
            model.add_quantum_error(error, name, place)
    for place, error in readouts:
        if qubits.issuperset(place):
            model.add_readout_error(error, place)
    return model
