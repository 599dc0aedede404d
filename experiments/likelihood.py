"""Held-out likelihood, against a spline flow and a tuned Gaussian mixture.

    python -m experiments.likelihood [TABLE...]

Numbers get noise as wide as their recording step and are standardised, and a fifth of the rows is held out.
The figure is in nats per row, and higher is better.
"""

import pandas as pd

import jdentree as jd
from experiments import compare, data
from experiments.accuracy import mean_score
from experiments.mixture import tuned_mixture


def measure(table: pd.DataFrame, system: str) -> dict[str, float]:
    if not data.continuous(table):
        raise SystemExit("the flow and the mixture need a column of numbers")
    table = data.dequantised(table)
    train, test = table.iloc[len(table) // 5 :], table.iloc[: len(table) // 5]
    if system == "flow":
        from experiments.peers.flow import fit_flow  # only it needs flowjax

        model = fit_flow(train)
    elif system == "mixture":
        model = tuned_mixture(train)
    else:
        model = jd.fit(train, learner=system, progress=False)
    return {"nats per row": mean_score(model.log_prob(test))}


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    return compare.run(
        compare.parser_for(__doc__, ["mixture", "flow", "smooth"]).parse_args(arguments), measure
    )


if __name__ == "__main__":
    main()
