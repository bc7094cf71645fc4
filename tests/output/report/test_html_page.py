import re
from html.parser import HTMLParser

import numpy as np
import pytest

import tsm_jax as tsm
from tests.support import ROOT, fitted, fitted_ml, frame, model
from tsm_jax.output.figures import plots, subgroups
from tsm_jax.output.formatting import rounded, short_term


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += " " + data


def test_the_report_is_self_contained_and_says_what_the_fit_says(tmp_path):
    fit = fitted("hpv_like")
    fit.report(tmp_path / "report.html", times=[5, 20])
    page = Page(tmp_path / "report.html")
    assert len(page.links) == 6 and all(link.startswith("data:image/") for link in page.links)
    risk = fit.cif([5, 20])["estimate"].iloc[-1]
    for words in (
        "Converged.",
        "1,454",
        "depend on the prior",
        f"{risk:.1%}",
        f"{fit.summary()['mean'][0]:.3f}",
        tsm.__version__,
    ):
        assert words in page.text


def test_names_and_labels_stay_text_and_no_row_appears(tmp_path):
    name, label = "<script>alert(1)</script>$\\broken{$", "<img src=x>{{7*7}}$\\frac$"
    people = frame("weibull").rename(columns={"z1": name})
    people = people.assign(z2=people["z2"].map({0: "!", 1: label}), id=[f"patient-{i}" for i in people.index])
    aft = tsm.AFT("weibull", [name, "z2"])
    tsm.fit(tsm.Model(aft, aft), people, max_draws=50).report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags and "x" not in page.links and name in page.text and label in page.text
    assert "Not converged" in page.text and "patient-" not in page.text
    numbers = set(re.findall(r"\d+\.\d{4}", page.text))
    assert len(numbers & {f"{time:.4f}" for time in people["left"]}) <= 1


def test_ml_and_synthetic_fits_have_reports_but_a_shareable_one_lacks_the_data(tmp_path):
    fitted_ml().save(tmp_path / "fit.nc", shareable=True)
    fitted_ml().report(tmp_path / "ml.html")
    assert "AIC" in Page(tmp_path / "ml.html").text and "synthetic" not in Page(tmp_path / "ml.html").text
    with pytest.raises(tsm.DataError, match="without its data"):
        tsm.load(tmp_path / "fit.nc").report(tmp_path / "shared.html")
    tsm.fit(model("hpv_like"), tsm.simulate("hpv")).report(tmp_path / "hpv.html")
    assert "synthetic" in Page(tmp_path / "hpv.html").text


def test_the_curves_plot_draws_the_table():
    fit = fitted("weibull")
    axes = fit.plot(times=[1, 2, 5, 10]).axes
    assert [y for ax in axes for y in ax.lines[0].get_ydata()] == list(fit.cif([1, 2, 5, 10])["estimate"])
    assert [len(fit.plot(kind).axes) for kind in ("forest", "trace", "prior", "check")] == [2, 8, 8, 3]
    with pytest.raises(tsm.DataError, match="Unknown plot"):
        fitted_ml().plot("trace")


def test_the_report_speaks_the_users_language_and_counts_those_at_risk(tmp_path):
    visits = tsm.simulate("p2-medium", n=300)
    visits = visits.assign(age_left=visits.pop("left") + 30, age_right=visits.pop("right") + 30)
    names = {"clear": 1, "<b>DCIS": 2, "invasive": 3}
    visits["state"] = visits["state"].map(dict(zip(names.values(), names, strict=True)))
    data = tsm.read(visits, left="age_left", right="age_right", states=names, baseline=30)
    tsm.fit(tsm.Model(tsm.AFT("lognormal", "z1 + z2"), tsm.AFT("lognormal", "z1 + z2")), data).save(tmp_path / "fit.nc")
    fit = tsm.load(tmp_path / "fit.nc")
    fit.report(tmp_path / "own.html")
    page, median = Page(tmp_path / "own.html"), fit.sojourn()["estimate"][1]
    assert "svg" in page.tags and "b" not in page.tags and "By z2" in page.text and "Age (years)" in page.text
    assert page.text.index(f"Median sojourn time in <b>DCIS {median:#.2g} years") < page.text.index("The data")
    assert re.search(r"by age \d+[05]\b", page.text)
    assert fit.plot(times=[0, 10]).axes[0].lines[0].get_xdata().tolist() == [30, 40]

    texts = subgroups.figure(fit._result, "z2", fit._structure.wording).axes[0].texts
    counts = texts[[text.get_text() for text in texts].index("z2 1") + 1 :]
    last = 30 + np.where(data.state == 1, data.left, data.right)[data.covariates["z2"] == 1]
    at_risk = [np.sum(last >= count.xy[0]) for count in counts]
    assert len(counts) > 1
    assert [count.get_text() for count in counts] == ["<5" if 0 < each < 5 else str(each) for each in at_risk]
    for options, message in (({"names": "abc"}, "one name for each"), ({"by": "z3"}, "Unknown covariate")):
        with pytest.raises(tsm.DataError, match=message):
            fit.report(tmp_path / "bad.html", **options)
    with pytest.raises(tsm.DataError, match="counts time from age 30"):
        fit.risk(tsm.simulate("p2-medium", n=30), 1, found="skip")


def test_the_report_opens_with_what_the_data_tell_and_keeps_code_out_of_its_warnings(tmp_path):
    fit = fitted("hpv_like")
    fit.report(tmp_path / "report.html", times=[5, 200], names=["normal", "CIN2", "CIN3+"], unit="years")
    text, onset = Page(tmp_path / "report.html").text, fit.cif([5]).iloc[0]
    opening = text[text.index("What the data tell") : text.index("The main figures")]
    assert (
        f"{onset['estimate']:.0%} ({onset['lower']:.0%} to {onset['upper']:.0%}) would reach CIN2 within 5 years"
        in opening
    )
    assert "The data do not tell how long people stay in CIN2" in opening
    assert "where hpv16 is 1 as where it is 0" in opening
    assert not re.search(r"infinite|\de-\d|state [123]", text[: text.index("A time ratio")])
    prose = re.sub(r"<pre>.*?</pre>", "", (tmp_path / "report.html").read_text(encoding="utf-8"), flags=re.DOTALL)
    assert (
        "How much:" in prose and "What to do:" in prose and "tsm.Model" in text and "tsm." not in prose.split("<img")[0]
    )


@pytest.mark.parametrize(
    ("value", "text"),
    [(2.24e-5, "under 0.001"), (0.307, "0.31"), (2, "2.0"), (9.96, "10"), (1234, "1,200"), (np.inf, "over a million")],
)
def test_numbers_in_prose_have_two_digits(value, text):
    assert rounded(value) == text


def test_dates_stay_years_a_chosen_reference_reads_plainly_and_few_times_still_make_curves(tmp_path, monkeypatch):
    columns = {"person": "id", "time": "date", "finding": "result", "ignore": ["inadequate"]}
    states = {"normal": 1, "CIN2": 2, "CIN3+": 3}
    data = tsm.read_visits(ROOT / "docs" / "synthetic-visits.csv", **columns, states=states)
    fit = tsm.fit_ml(tsm.Model(tsm.AFT("exponential", "C(hpv, 'HPV-16')"), tsm.AFT("exponential")), data)
    drawn, draw = [], plots.curves
    monkeypatch.setattr(plots, "curves", lambda tables, *rest: drawn.append(tables["Model"]) or draw(tables, *rest))
    with pytest.raises(tsm.DataError, match="in years, and not in months"):
        fit.report(tmp_path / "report.html", unit="months")
    fit.report(tmp_path / "report.html", times=[2, 5])
    text = Page(tmp_path / "report.html").text
    assert "within 5 years" in text and "months" not in text and "as where it is HPV-16" in text
    assert "float64, with short cuts that may use float32" in text
    assert drawn[0]["time"].nunique() > 20 and drawn[0]["time"].agg(["min", "max"]).tolist() == [0, 5]


@pytest.mark.parametrize(
    ("term", "short"),
    [
        ("C(a b, 'x')[T.y]", "a b[T.y]"),
        ("C(dose (mg))[T.2]:C(b, 1)[T.0]", "dose (mg)[T.2]:b[T.0]"),
        ("bs(age, df=3)[1]", "bs(age, df=3)[1]"),
    ],
)
def test_a_factors_term_loses_its_call(term, short):
    assert short_term(term) == short
