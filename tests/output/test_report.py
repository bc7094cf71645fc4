import re
from html.parser import HTMLParser

import pytest

import tsm_jax as tsm
from tests.support import fitted, fitted_ml, frame, model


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
    assert len(page.links) == 5 and all(link.startswith("data:image/") for link in page.links)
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
