"""The tables and figures of docs/explanation/paper.md, from the folders of the paper's two simulation studies.

python experiments/paper_results.py results/simulation results/misspecification --figures docs
"""

import argparse
from pathlib import Path

import pandas as pd

from tsm_jax.output import files
from tsm_jax.workflows.grid import figures
from tsm_jax.workflows.grid.plan import CELL
from tsm_jax.workflows.grid.summaries import GridResults

SHOWN = "scenario == 'p2-strong' and n == 1000"
"""The condition of the paper's own figure of curves."""


def load(folder: Path) -> GridResults:
    texts = dict.fromkeys(("model", "prior", "term", "message"), str)
    return GridResults(pd.read_csv(folder / "results.csv", dtype=texts).fillna(dict.fromkeys(texts, "")))


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"\n{title}\n{table.round(4).to_string()}")


def largest(values: pd.Series) -> float:
    """The value furthest from zero, with its sign."""
    return values.iloc[values.abs().argmax()]


def convergence(results: GridResults, by: str) -> None:
    show("Fits", results.status.drop(columns="n").groupby(by).sum(numeric_only=True))
    fits = results.results.query("kind == 'fit'")
    show("Diagnostics", fits.query("estimator == 'auto'").agg({"ess_bulk": "min", "r_hat": "max"}))
    unfinished = fits.query("status != 'converged'")
    if len(unfinished):
        show("Not converged", unfinished.groupby(["estimator", unfinished["message"].str[:110], *CELL]).size())


def bias_and_coverage(table: pd.DataFrame) -> pd.DataFrame:
    """By cell, with sigma_t apart from the other parameters."""
    table = table.set_index(CELL)
    is_sigma_t = (table["transition"] == "progression") & (table["term"] == "sigma")
    others = table[~is_sigma_t].groupby(CELL)
    columns = {
        "others' largest relative error": others["relative_error"].agg(largest),
        "lowest coverage": others["coverage"].min(),
        "highest": others["coverage"].max(),
    }
    measures = ["relative_error", "relative_error_mcse", "median_relative_error", "coverage", "intervals"]
    return pd.DataFrame(columns).join(table.loc[is_sigma_t, measures])


def simulation(results: GridResults) -> None:
    convergence(results, "estimator")
    table = results.parameters.query("estimator != 'markov'")
    for estimator, rows in table.groupby("estimator"):
        show(f"{estimator}, {len(rows)} parameters: the others, then sigma_t", bias_and_coverage(rows))
    bayes = table.query("estimator == 'auto'")
    is_sigma_t = ((bayes["transition"] == "progression") & (bayes["term"] == "sigma")).rename("sigma_t")
    show("Mean coverage", bayes.pivot_table("coverage", is_sigma_t, "n"))

    rmse = table.pivot(index=["transition", "term", *CELL], columns="estimator", values="rmse")
    show("RMSE of Bayes / RMSE of EM", (rmse["auto"] / rmse["em"]).groupby(["transition", "term"]).agg(["min", "max"]))
    show("Largest bias of a mean curve", results.curves.pivot_table("bias", "estimator", "curve", largest))


def misspecification(results: GridResults) -> None:
    convergence(results, "model")
    show("Selection rates", results.selection.pivot_table("rate", ["criterion", *CELL], "model"))
    slopes = results.parameters.query("term in ('z1', 'z2')")
    show("Largest relative error of a slope", slopes.pivot_table("relative_error", "model", "transition", largest))
    show("Largest bias of a mean curve", results.curves.pivot_table("bias", "model", "curve", largest))


def draw(study: GridResults, misspecified: GridResults, out: Path) -> None:
    drawn = {
        "parameters": figures.parameters(study.parameters.query("scenario == 'p2-strong' and estimator != 'markov'")),
        "curves": figures.curves(study.curves.query(SHOWN)),
        "misspecified": figures.curves(misspecified.curves.query(SHOWN)),
    }
    for name, figure in drawn.items():
        files.write_figure(out / f"paper-{name}.png", figure, overwrite=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("simulation", type=Path)
    parser.add_argument("misspecification", type=Path)
    parser.add_argument("--figures", type=Path, help="Folder to write the figures to.")
    arguments = parser.parse_args()
    studies = load(arguments.simulation), load(arguments.misspecification)
    simulation(studies[0])
    misspecification(studies[1])
    if arguments.figures:
        draw(*studies, arguments.figures)
