"""The tables and figures of docs/paper.md, from the folders of the paper's two simulation studies.

python experiments/paper_results.py results/simulation results/misspecification --figures docs
"""

import argparse
from pathlib import Path

import pandas as pd

from tsm_jax.results import files
from tsm_jax.workflows.grid import figures
from tsm_jax.workflows.grid.summaries import CELL, GridResults


def load(folder: Path) -> GridResults:
    texts = dict.fromkeys(("model", "prior", "term", "message"), str)
    return GridResults(pd.read_csv(folder / "results.csv", dtype=texts).fillna(dict.fromkeys(texts, "")))


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.round(3).to_string()}")


def simulation(results: GridResults, out: Path | None) -> None:
    show("Fits", results.status.drop(columns="n").groupby("estimator").sum(numeric_only=True))
    table = results.parameters
    bayes = table[table["estimator"] == "auto"].set_index(CELL)
    is_sigma_t = (bayes["transition"] == "progression") & (bayes["term"] == "sigma")
    others, sigma_t = bayes[~is_sigma_t].groupby(CELL), bayes[is_sigma_t]
    columns = {
        "largest |relative error|": others["relative_error"].agg(lambda errors: errors.abs().max()),
        "lowest coverage": others["coverage"].min(),
        "highest coverage": others["coverage"].max(),
        "sigma_t relative error": sigma_t["relative_error"],
        "its MCSE": sigma_t["relative_error_mcse"],
        "sigma_t coverage": sigma_t["coverage"],
    }
    show(f"Bayes, {len(bayes)} parameters", pd.DataFrame(columns))

    both = table[table["estimator"] != "markov"].pivot(index=["transition", "term", *CELL], columns="estimator")
    ratios = (both["rmse", "auto"] / both["rmse", "em"]).astype(float)
    show("RMSE of Bayes / RMSE of EM", ratios.groupby(["transition", "term"]).agg(["min", "max"]))
    show("Relative error of sigma_t", both.loc["progression", "sigma"]["relative_error"].astype(float))
    curves = results.curves
    show(
        "Largest bias of a mean curve",
        curves.assign(bias=curves["bias"].abs()).pivot_table("bias", "estimator", "curve", "max"),
    )
    if out is not None:
        files.write_figure(
            out / "paper-curves.png", figures.curves(curves.query("scenario == 'p2-strong' and n == 1000")), True
        )
        shown = table.query("scenario == 'p2-strong' and estimator != 'markov'")
        files.write_figure(out / "paper-parameters.png", figures.parameters(shown), True)


def misspecification(results: GridResults) -> None:
    show("Fits", results.status.drop(columns="n").groupby("model").sum(numeric_only=True))
    show("Selection rates", results.selection.pivot_table("rate", ["criterion", *CELL], "model"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("simulation", type=Path)
    parser.add_argument("misspecification", type=Path, nargs="?")
    parser.add_argument("--figures", type=Path, help="Folder to write the figures to.")
    arguments = parser.parse_args()
    simulation(load(arguments.simulation), arguments.figures)
    if arguments.misspecification:
        misspecification(load(arguments.misspecification))
