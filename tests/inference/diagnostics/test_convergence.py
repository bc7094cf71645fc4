import arviz
import jax
import numpy as np
import pytest
from scipy import signal, special, stats

from tsm_jax.inference.diagnostics import convergence, psis


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
def test_diagnostics_match_arviz(correlation):
    rng = np.random.default_rng(0)
    draws = signal.lfilter([1], [1, -correlation], rng.standard_t(5, (4, 1001)), axis=1).round(1)
    draws[3] += 0.1
    ess, r_hat = convergence.ess_and_r_hat(draws[..., None])
    assert ess[0] == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=0.01)
    assert r_hat[0] == pytest.approx(float(arviz.rhat(draws)), abs=1e-4)
    assert convergence.ess_tail(draws[..., None])[0] == pytest.approx(
        float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))), rel=0.01
    )
    assert convergence.mcse_mean(draws[..., None])[0] == pytest.approx(np.asarray(arviz.mcse(draws)).item(), rel=0.01)


def test_traced_diagnostics_are_the_hosts(x64):
    draws = signal.lfilter([1], [1, -0.6], np.random.default_rng(1).standard_t(3, (4, 201, 3)), axis=1).round(1)
    np.testing.assert_allclose(jax.jit(convergence.ess_and_r_hat)(draws), convergence.ess_and_r_hat(draws), rtol=1e-9)
    assert jax.jit(psis.pareto_k)(draws) == pytest.approx(psis.pareto_k(draws), rel=1e-4)


def test_stuck_chains_never_count_as_converged():
    for draws in (np.ones((4, 100, 1)), np.arange(4.0)[:, None, None] + np.zeros((4, 100, 1))):
        assert convergence.ess_and_r_hat(draws)[1][0] > 10


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(k):
    weights = stats.genpareto.ppf((np.arange(40_000) + 0.5) / 40_000, k)
    assert psis.pareto_k(np.log(weights)) == pytest.approx(k, abs=0.03)


def test_leave_one_out_matches_the_exact_answer_for_a_normal_mean():
    y = np.random.default_rng(0).normal(size=30)
    means = y.mean() + special.ndtri((np.arange(4000) + 0.5) / 4000) / np.sqrt(30)
    loo, k = psis.leave_one_out(np.vstack([stats.norm.logpdf(y[:, None], means), np.zeros(4000)]))
    np.testing.assert_allclose(loo, [*stats.norm.logpdf(y, (y.sum() - y) / 29, np.sqrt(1 + 1 / 29)), 0], atol=2e-3)
    assert k.max() < 0.7
