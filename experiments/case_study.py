"""The paper's whole case study (its section 6), on the synthetic `hpv` cohort.

    python experiments/case_study.py --out results/case-study

The real POBASCAM records are not public, so the numbers resemble the paper's and do not repeat them.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import tsm_jax as tsm
from tsm_jax.output import files
from tsm_jax.output.figures import plots

COVARIATES = ["age_z", "hpv16", "hpv18", "hpv31"]
TIMES = np.array([0, 0.1, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 10, 12, 14, 17, 20])
TYPES = {
    label: {name: float(name == column) for name in COVARIATES}
    for label, column in (("HPV-16", "hpv16"), ("HPV-18", "hpv18"), ("HPV-31", "hpv31"), ("other", None))
}


def stacked(tables: dict[str, pd.DataFrame], name: str) -> pd.DataFrame:
    return pd.concat(tables, names=[name]).reset_index(level=0)


def main(out: Path, overwrite: bool) -> None:
    def write(name: str, table: pd.DataFrame, figure: Figure | None = None) -> None:
        files.write_csv(out / f"{name}.csv", table.assign(data="synthetic"), overwrite)
        if figure is not None:
            figure.text(0.995, 0.005, "Synthetic data", ha="right", va="bottom", fontsize=8, color="0.4")
            files.write_figure(out / f"{name}.png", figure, overwrite)
        print(f"Wrote {name}", flush=True)

    data = tsm.read(tsm.simulate("hpv", seed=1))
    model = tsm.Model(
        tsm.AFT("lognormal", COVARIATES), tsm.AFT("loglogistic", COVARIATES), standardize=False, prior="paper"
    )
    write("cohort", data.describe())

    comparison = tsm.compare(model, data)
    write("comparison", comparison.table, comparison.plot())
    fit = comparison.fits["lognormal-loglogistic"]  # the paper's choice
    fit.report(out / "report.html", times=TIMES, overwrite=overwrite)
    write("parameters", fit.summary(), fit.plot("forest"))

    baselines = tsm.baselines(fit, TIMES)
    write("baselines", baselines.table, baselines.plot())
    by_type = {label: fit.cif(TIMES, at=at) for label, at in TYPES.items()}
    write("curves-by-type", stacked(by_type, "type"), plots.curves(by_type))

    lognormal = replace(model, progression=tsm.AFT("lognormal", COVARIATES))
    both = {"EM": tsm.fit_ml(lognormal, data, starts=100), "Bayes": comparison.fits["lognormal-lognormal"]}
    summaries = {name: each.summary().rename(columns={"median": "estimate"}) for name, each in both.items()}
    write("em-parameters", stacked(summaries, "estimator"), plots.forest(summaries))
    curves = {name: each.cif(TIMES) for name, each in both.items()}
    write("em-curves", stacked(curves, "estimator"), plots.curves(curves))

    for name, analysis in (("prior", tsm.prior_sensitivity), ("confounder", tsm.confounder_sensitivity)):
        result = analysis(model, data, times=TIMES)
        write(f"{name}-parameters", result.summary, result.plot("forest"))
        write(f"{name}-curves", result.cif, result.plot())
    write("derivatives", fit.sensitivity([10, 20], loadings=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("results/case-study"))
    parser.add_argument("--overwrite", action="store_true")
    try:
        main(**vars(parser.parse_args()))
    except tsm.DataError as error:
        parser.error(str(error))
