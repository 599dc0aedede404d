import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.helpers import mixed_table


def test_a_threshold_leaves_the_wanted_share_above_it(net):
    rows = mixed_table(199, 1)
    scores = np.sort(net.anomaly_score(rows))
    assert net.anomaly_threshold(rows) == scores[-2]
    assert net.anomaly_threshold(rows[:99]) == net.anomaly_score(rows[:99]).max()
    limit = net.anomaly_threshold(mixed_table(2000, 2), false_alarms=0.05)
    assert 0.035 < (net.anomaly_score(mixed_table(4000, 3)) > limit).mean() < 0.065
    with pytest.raises(ValueError, match="needs 99 rows, not 98"):
        net.anomaly_threshold(rows[:98])
    with pytest.raises(ValueError, match="`false_alarms` must be above 0 and below 1"):
        net.anomaly_threshold(rows, false_alarms=5)


def test_blame_says_what_was_expected():
    rng = np.random.default_rng(0)
    hours, works = rng.integers(10, 50, 2000), rng.random(2000) < 0.6
    table = pd.DataFrame(
        {
            "works": works,
            "badge": np.where(works, "staff", "guest"),
            "desk": np.where(works, "yes", "no"),
            "hours": hours,
            "pay": np.where(works, (20 * hours + rng.normal(0, 10, 2000)).round(), np.nan),
        }
    )
    net = jd.fit(table, graph={"badge": ["works"], "desk": ["works"], "pay": ["works", "hours"]})
    rows = pd.DataFrame(
        [
            (True, "staff", "yes", 30, 6000),
            (True, "staff", "yes", 30, np.nan),
            (True, "guest", "yes", 30, 600),
            (False, "guest", "no", 30, 600),
        ],
        list("wxyz"),
        list(table),
    )
    found = net.blame(rows)
    assert found.column.to_dict() == {"w": "pay", "x": "pay", "y": "badge", "z": "pay"}
    assert found.value[["w", "y"]].tolist() == [6000, "guest"]
    assert found.expected[:3].tolist() == [pytest.approx(600, abs=8)] * 2 + ["staff"]
    assert pd.isna(found.expected["z"])
    np.testing.assert_array_equal(found.score, net.anomaly_score(rows))
    assert net.blame(net.schema.encode(rows)).column.tolist() == found.column.tolist()
    assert net.blame(rows[:0]).shape == (0, 4)


def test_a_cell_is_blamed_when_its_children_agree_that_it_is_far_out():
    rng = np.random.default_rng(0)

    def parcels(mass):
        count = len(mass)
        fee, depot = 3 * mass + rng.normal(0, 0.5, count), rng.choice(["a", "b"], count)
        return pd.DataFrame({"depot": depot, "hour": rng.normal(size=count), "mass": mass, "fee": fee})

    net = jd.fit(parcels(rng.normal(20, 2, 3000)), graph={"fee": ["mass"]})
    found = net.blame(parcels(rng.uniform(28, 29, 40)))
    assert (found.column == "mass").mean() > 0.9
    assert found.expected[found.column == "mass"].between(19, 27).all()  # a mass that the table could have
