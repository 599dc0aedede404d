"""Held-out accuracy against fit time and scoring speed, for each learner.

    python -m experiments.accuracy TABLE...                  networks, and a tuned mixture
    python -m experiments.accuracy TABLE --target COLUMN     conditionals, and how their intervals cover

A TABLE is a CSV file, or one of connected, survey, diamonds and cells. A learner is a kind, ensemble:EFFORT
or mixture. Each fit runs in a new process, so its time includes compilation.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jdentree as jd
from experiments import data, mixture
from experiments.timing import hardware, in_new_process, once, warm

SCORED_ROWS = 2**16
FLOOR = 50  # nats under the median, so that no single row decides the mean


def mean_score(scores) -> float:
    return float(np.mean(np.asarray(scores, float).clip(np.median(scores) - FLOOR)))


def coverage(model: jd.Conditional, test: pd.DataFrame, share: float) -> float:
    low, high = np.asarray(model.quantile(np.array([[0.5 - share / 2], [0.5 + share / 2]]), test))
    return float(test[model.target].between(low, high).mean())


def measure(table: pd.DataFrame, name: str, target: str | None) -> dict[str, float]:
    train, test = table.iloc[len(table) // 5 :], table.iloc[: len(table) // 5]
    many, found = test.sample(SCORED_ROWS, replace=True, random_state=0), {}
    if name == "mixture":
        model, seconds = once(lambda: mixture.tuned_mixture(train))
        score, arguments, scores = model.log_prob, [many], model.log_prob(test)
    else:
        kind, _, effort = name.partition(":")
        settings = {"learner": jd.Learner(kind, effort=float(effort or 1)), "progress": False}
        if target is None:
            model, seconds = once(lambda: jd.fit(train, **settings))
            scores, arguments = model.log_prob(test), [model]
        else:
            model, seconds = once(lambda: jd.fit_conditional(train, target, **settings))
            scores, arguments = (
                model.log_prob(test[target], test),
                [model, model.target_schema.encode(many)[:, 0]],
            )
            if target in data.continuous(table):
                found = {f"{share:.0%} interval covers": coverage(model, test, share) for share in (0.5, 0.9)}
        score, arguments = jax.jit(type(model).log_prob), [*arguments, jnp.array(model.schema.encode(many))]
    rate = SCORED_ROWS / warm(lambda: score(*arguments), 3)[1]
    return {"nats per row": mean_score(scores), "fit seconds": seconds, "rows per ms": rate / 1000, **found}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", default=["diamonds"])
    parser.add_argument("--target", metavar="COLUMN")
    parser.add_argument("--learners", nargs="+", metavar="LEARNER")
    args = parser.parse_args(arguments)
    learners = args.learners or [
        "approximate",
        "ensemble:0.25",
        "ensemble",
        *["mixture"] * (args.target is None),
    ]
    if args.target is not None and "mixture" in learners:
        parser.error("the mixture models whole rows, so it takes no --target")
    print("Device:", hardware(), flush=True)
    for source in args.tables:
        table = data.dequantised(data.load(source))
        results = {name: in_new_process(measure, table, name, args.target) for name in learners}
        print(data.name_of(source), pd.DataFrame(results).T.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
