"""Every quantity of a default fit, against the same with no short cut."""

from dataclasses import replace

import numpy as np
import pytest

import tsm_jax as tsm
from tests.histories import fitted_programme
from tests.support import ROOT, assert_matches_posterior, draws_of, fitted, fitted_ml, frame, model
from tsm_jax.core.integrals.quadrature import STANDARD
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.inference.shortcuts import coreset as of_likelihood
from tsm_jax.inference.shortcuts import subsample, surrogate
from tsm_jax.quantities.shortcuts import coreset, lattice, low_rank

heavy, slow = pytest.mark.heavy, pytest.mark.slow
BAND = ["estimate", "lower", "upper"]


def surveyed():
    people = frame("weibull").assign(weight=lambda rows: 1 + rows["z2"], clinic=np.arange(800) % 40)
    return tsm.fit(model("weibull"), tsm.read(people, weights="weight", cluster="clinic"))


KINDS = {
    "the paper's": lambda: fitted("weibull"),
    "a maximum": fitted_ml,
    "a design": surveyed,
    "loadings": lambda: tsm.fit(replace(model("weibull"), loadings=(0.2, 0.2)), frame("weibull")[:100], min_ess=200),
    "a shape": lambda: tsm.fit(model("weibull", ("gengamma", "weibull")), frame("weibull")[:400], min_ess=400),
    "two states": lambda: fitted_programme("pim"),
    "missed findings": lambda: fitted_programme("missed"),
    "symptoms": lambda: fitted_programme("breast"),
}
CASES = [
    pytest.param(kind, marks=heavy if kind in ("the paper's", "a maximum", "two states") else slow) for kind in KINDS
]


def forbid_shortcuts(monkeypatch):
    entries = {of_likelihood: "find", subsample: "thinned", surrogate: "fit", coreset: "find", lattice: "project"}
    for module, name in (entries | {low_rank: "by_person"}).items():
        monkeypatch.setattr(module, name, lambda *_, name=name: pytest.fail(f"it took the short cut {name}"))


def quantities(fit):
    """Tables of an estimate and its bounds."""
    end, has_state3 = fit._structure.horizon / 2, fit.model.progression is not None
    tables = {
        "cif": fit.cif([end / 2, end]),
        "quantile": fit.quantile(0.3 if fit.model.prevalent else 0.02, curves="onset"),
        "probabilities": fit.probabilities(),
        "schedule": fit.schedule([end / 2, end]),
        "risk": fit.risk(fit.data, 1, found="skip"),
        "check": fit.check_fit().rename(columns={"expected": "estimate"}),
    }
    if has_state3:
        tables |= {"sojourn": fit.sojourn(), "next_visit": fit.next_visit(end / 2, [1, 2])}
    if has_state3 and not fit.model.loadings:
        life, at = ROOT / "docs" / "synthetic-life-table.csv", dict.fromkeys(fit._structure.variables, 0)
        age = None if fit._structure.baseline_age else 50
        tables["lead time"] = fit.schedule([end / 4, end / 2], at=at, mortality=life, age=age)
    return {name: table[BAND].to_numpy(float) for name, table in tables.items()}


@pytest.mark.parametrize("kind", CASES)
def test_the_same_draws_give_the_same_quantities(monkeypatch, kind):
    fit = KINDS[kind]()
    result = fit._result
    if isinstance(fit, tsm.Fit):  # the fewest draws with which every short cut is taken
        monkeypatch.setattr("tsm_jax.quantities.results.sample.MIN_DRAWS_USED", 400)
        result = replace(result, goal=replace(result.goal, min_ess=400))
    fast = type(fit)(replace(result), [])
    plain = type(fit)(replace(result, basis=replace(result.basis, shortcuts=False, rule=STANDARD)), [])
    ours, criteria = quantities(fast), fast.criteria() if result.has_criteria else {}
    forbid_shortcuts(monkeypatch)
    for name, exact in quantities(plain).items():
        is_finite = np.isfinite(exact).all(axis=1)
        assert np.array_equal(np.isfinite(ours[name]), np.isfinite(exact)), name
        errors, widths = np.abs(ours[name] - exact)[is_finite], np.ptp(exact[is_finite], axis=1, keepdims=True)
        # From 1,000 draws, the Monte Carlo error of a bound is 2% of the width.
        allowed = 0.02 * widths + 1e-6
        if (kind, name) == ("a design", "check"):  # its bounds are shares of a count, which moves by whole people
            allowed = allowed + np.outer(1 / plain.check_fit()["findings"], [0, 1, 1])
        assert np.all(errors <= allowed), name
    assert criteria == pytest.approx(plain.criteria() if result.has_criteria else {}, abs=0.1)


@pytest.mark.parametrize("kind", [case for case in CASES if case.values != ("a maximum",)])
def test_both_ways_sample_the_same_posterior(monkeypatch, kind):
    fast = KINDS[kind]()
    forbid_shortcuts(monkeypatch)
    plain = tsm.fit(fast.model, fast.data, min_ess=200, max_rhat=1.05, shortcuts=False)
    assert plain.converged and not plain._basis.rule.single and plain._result.chains.coreset_error == 0
    error = np.hypot(*(convergence.mcse_mean(draws_of(each)) for each in (fast, plain)))
    assert np.all(np.abs(fast.summary()["mean"] - plain.summary()["mean"]) < 4 * error)


@heavy
def test_both_ways_find_the_same_maximum():
    plain = tsm.fit_ml(model("weibull"), frame("weibull"), method="lbfgs", shortcuts=False)
    assert plain._basis.rule == STANDARD and plain.loglik == pytest.approx(fitted_ml().loglik, abs=1e-3)
    np.testing.assert_allclose(
        plain.summary()[["estimate", "se"]], fitted_ml().summary()[["estimate", "se"]], atol=1e-3
    )


@heavy
def test_the_switch_outlasts_saving_and_resuming(monkeypatch, tmp_path):
    forbid_shortcuts(monkeypatch)
    tsm.fit(model("weibull"), frame("weibull"), max_draws=40, shortcuts=False).save(tmp_path / "fit.nc")
    longer = tsm.load(tmp_path / "fit.nc").resume(min_ess=400, max_draws=5000)
    assert longer.converged and not longer.shortcuts and longer._basis.rule == STANDARD
    assert_matches_posterior(draws_of(longer), "weibull")
    longer.report(tmp_path / "report.html", times=[5])
    assert "no short cuts" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("estimate", [tsm.fit, tsm.fit_ml])
@pytest.mark.parametrize(
    ("options", "message"),
    [({"shortcuts": False, "precision": "float32"}, "needs float64"), ({"shortcuts": "no"}, "shortcuts must be")],
)
def test_a_switch_that_cannot_be_meant_is_refused(estimate, options, message):
    with pytest.raises(tsm.DataError, match=message):
        estimate(model("weibull"), frame("weibull"), **options)
