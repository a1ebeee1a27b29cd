"""upoqa.minimize inside SciPy and Qiskit Algorithms."""

from functools import partial

import numpy as np
import pytest
from scipy import optimize

import upoqa


def shifted(x, centre):
    return np.sum((x - centre) ** 4)


def test_scipy_passes_arguments_options_tolerance_and_callback():
    seen = []
    run = partial(optimize.minimize, shifted, [0.0, 0.0], args=(2.5,), method=upoqa.minimize)
    fine = run(callback=lambda intermediate_result: seen.append(intermediate_result.fun))
    np.testing.assert_allclose(fine.x, 2.5, atol=1e-2)
    assert isinstance(fine.nfev, int)
    assert len(seen) == fine.nit
    assert run(tol=0.1).nfev < fine.nfev
    assert run(options={"maxfev": 9}).nfev <= 9


@pytest.mark.parametrize(
    "limit",
    [
        {"constraints": {"type": "eq", "fun": sum}},
        {"constraints": [optimize.LinearConstraint([[1, 1]], 0, 1)]},
    ],
)
def test_limits_are_refused(limit):
    with pytest.raises(ValueError, match=f"cannot honour {next(iter(limit))}"):
        optimize.minimize(optimize.rosen, [0, 0], method=upoqa.minimize, **limit)


def test_bounds_that_bind_nothing_are_accepted_and_derivatives_get_a_warning():
    with pytest.warns(RuntimeWarning, match="no use for jac"):
        result = optimize.minimize(
            optimize.rosen, [0, 0], method=upoqa.minimize, jac=optimize.rosen_der, bounds=optimize.Bounds()
        )
    assert result.success


def test_vqe_and_vqd_find_the_eigenvalues():
    from qiskit.circuit.library import real_amplitudes
    from qiskit.primitives import StatevectorEstimator, StatevectorSampler
    from qiskit.quantum_info import SparsePauliOp
    from qiskit_algorithms import VQD, VQE
    from qiskit_algorithms.state_fidelities import ComputeUncompute

    operator = SparsePauliOp(["Z", "X"], [0.6, 0.8])
    ansatz = real_amplitudes(1, reps=0)
    lowest = VQE(StatevectorEstimator(), ansatz, upoqa.minimize, initial_point=[0.1])
    assert lowest.compute_minimum_eigenvalue(operator).eigenvalue == pytest.approx(-1, abs=1e-8)

    fidelity = ComputeUncompute(StatevectorSampler(seed=1))
    optimizer = partial(upoqa.minimize, maxfev=30)
    both = VQD(StatevectorEstimator(), fidelity, ansatz, optimizer, k=2, betas=[5.0], initial_point=[0.1])
    result = both.compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, [-1, 1], atol=0.05)
    assert result.cost_function_evals.shape == (2,)
