"""Synthetic rows, against sequential CART.

    python -m experiments.synthetic [TABLE...]

Each system learns from half of the rows, as they were recorded, and draws as many. "AUC" is that of boosted
trees at telling them from the other half. "Nearer" is the share of them whose nearest real row is in the
fitted half, which shows copying. For both, 0.5 is perfect. They come from `jdentree.compare`.
"""

import jax
import pandas as pd

import jdentree as jd
from experiments import compare
from experiments.peers.cart import sequential_cart
from experiments.timing import once


def _drawn(table: pd.DataFrame, system: str) -> pd.DataFrame:
    if system == "sequential_cart":
        return sequential_cart(table, len(table))
    net = jd.fit(table, learner=system, progress=False)
    return net.schema.decode(net.sample(jax.random.key(0), (len(table),)))


def measure(table: pd.DataFrame, system: str) -> dict[str, float]:
    half = len(table) // 2
    fitted, held = table.iloc[:half], table.iloc[half : 2 * half]
    drawn, seconds = once(lambda: _drawn(fitted, system))
    report = jd.compare(fitted, drawn, held)
    return {"AUC": report.detection, "nearer": report.nearer, "seconds": seconds}


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    return compare.run(compare.parser_for(__doc__, ["sequential_cart"]).parse_args(arguments), measure)


if __name__ == "__main__":
    main()
