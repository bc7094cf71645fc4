"""People start where the cohort shows that they do."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tsm_jax as tsm
from tests.fits.cohorts import by_outcome, illness, panel, table, warnings_of


def test_schedules_and_curves_start_as_the_cohort_does():
    fit = tsm.fit_ml(illness(), panel(table("start_first_schedule")))
    found = by_outcome(fit.extend(treated={"ill": "well"}).schedule([0], horizon=5))
    assert found["found ill"] == pytest.approx(0.375)
    rows = table("start_first_schedule").eval("time = time + id / 10_000")  # first seen just after baseline
    soon = tsm.fit_ml(illness(), panel(rows, baseline=0)).occupancy([0]).set_index("state")["estimate"]
    assert soon["ill"] == pytest.approx(0.375)
    well, ill = (fit.occupancy([0, 3], start_in=state)["estimate"] for state in ("well", "ill"))
    np.testing.assert_allclose(fit.occupancy([0, 3])["estimate"], 0.625 * well + 0.375 * ill, atol=1e-5)


@pytest.mark.heavy
def test_a_clock_cannot_start_at_a_late_first_finding():
    rng, law = np.random.default_rng(0), stats.weibull_min(3, scale=30)
    onset, entry = law.rvs(1500, rng), rng.uniform(5, 25, 1500)
    visits = [(i, entry[i] + gap) for i in np.flatnonzero(onset > entry) for gap in (0, 2, 4, 6)]
    rows = pd.DataFrame(visits, columns=["id", "time"])
    rows["state"] = np.where(rows["time"] > onset[rows["id"]], "ill", "well")
    ways = {"well -> ill": tsm.AFT("weibull")}
    with pytest.raises(tsm.DataError, match="truncated=True"):
        tsm.fit_ml(tsm.Multistate(ways, start="first"), panel(rows, baseline=0, untested=[]))
    by_age = tsm.Multistate({"well -> ill": tsm.AFT("weibull", clock="baseline")}, start="first")
    for model, truncated in ((tsm.Multistate(ways), True), (by_age, False)):
        risk = tsm.fit_ml(model, panel(rows, baseline=0, untested=[], truncated=truncated)).cif(20, curves="ill")
        assert risk["lower"].item() < law.cdf(20) < risk["upper"].item()


@pytest.mark.heavy
def test_people_who_are_ill_at_baseline_are_no_false_positives():
    errors = {"well as ill": tsm.Probability(), "ill as well": tsm.Probability()}
    rows = table("prevalent_default_start")
    for data in (panel(rows), panel(rows.assign(time=12 * rows["time"]).query("id <= 250"))):
        with pytest.raises(tsm.DataError, match=r"start=\{'ill': tsm.Probability\(\)\}"):
            tsm.fit_ml(illness(seen_as=errors, start={}), data)
    fit = tsm.fit_ml(illness(seen_as=errors, start={"ill": tsm.Probability()}), panel(rows))
    assert fit.probabilities().set_index("part")["estimate"]["well as ill"] == pytest.approx(0.038, abs=1e-3)


def test_a_graph_checks_its_covariates_on_every_row():
    model, rows = illness(tsm.AFT("exponential", "bmi")), table("graph_covariate_checks")
    assert any("bmi is 231 for 1 of" in note for note in warnings_of(lambda: tsm.fit_ml(model, panel(rows))))
    rows = rows.replace({"bmi": {231: 23.1}})
    later = rows.index[rows["id"].duplicated()]
    assert warnings_of(lambda: panel(rows)) == []
    with pytest.warns(tsm.FitWarning, match="'bmi' is -9 for 50 of"):
        panel(rows.assign(bmi=rows["bmi"].mask(rows.index.isin(later[:50]), -9)))
    slipped = panel(rows.assign(bmi=rows["bmi"].mask(rows.index == later[0], 274)))
    assert any("bmi is 274 for 1 of" in note for note in warnings_of(lambda: tsm.fit_ml(model, slipped)))
