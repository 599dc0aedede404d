"""Pictures, and the manners that they share with exports."""

import io
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jdentree as jd
from jdentree import export, plot
from tests.helpers import MIXED_GRAPH, drawn, mixed_table

matplotlib.use("agg")

TEST = mixed_table(2000, seed=1)
X, Y, LABEL, ODD = "$x^2$ <b>", '_say "y" \\$\\bad$', "two\nlines &amp;", "$\\a$\n<i>"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def words(ax):
    """The text that is really drawn."""
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    return {node.text for node in ElementTree.fromstring(file.getvalue()).iterfind(".//{*}text")}


@pytest.mark.parametrize("plain", [True, False])
def test_the_heat_map_shows_the_density_and_its_leaves_tile_it(table, request, plain):
    """A tree on a trend has no straight borders to draw."""
    tree = jd.Learner(trend=False, leaf="linear")
    either = jd.fit(table, graph={"y": ["x"]}, learner=tree) if plain else request.getfixturevalue("ensemble")
    _, ax = pyplot.subplots()
    assert plot.heatmap(either["y"], "x", ax=ax) is ax
    (left, right, low, high), image = ax.images[0].get_extent(), ax.images[0].get_array()
    assert np.median(image.data.mean(axis=0)) * (high - low) == pytest.approx(1, abs=0.02)
    x, y = left + (right - left) * 200.5 / 320, low + (high - low) * (np.arange(320) + 0.5) / 320
    assert np.median(np.abs(image.data[:, 200] - np.exp(either["y"].log_prob(y, np.array([x]))))) < 1e-3
    area = sum(np.ptp(path.vertices, axis=0).prod() for path in ax.collections[0].get_paths())
    assert area == pytest.approx((right - left) * (high - low), rel=1e-3)


def test_one_rows_density_and_its_observed_value(either):
    curve, mark = plot.density(either["y"], TEST[:1]).lines
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(1, abs=0.01)
    assert mark.get_xdata()[0] == TEST.y[0]
    bars = plot.density(either["label"], TEST[:1]).patches
    np.testing.assert_allclose(
        [bar.get_height() for bar in bars], either["label"].probs(TEST[:1])[0], atol=1e-6
    )


def test_calibration_tells_the_right_table_from_a_shifted_one(either):
    def gaps(rows):
        return [
            np.abs(line.get_xdata() - line.get_ydata()).max()
            for line in plot.calibration(either, rows).lines[1:3]
        ]

    assert max(gaps(drawn(either, 4000))) < 0.03 < 0.15 < min(gaps(TEST.assign(x=TEST.x + 1, y=TEST.y + 1)))


def test_samples_beside_real_rows(either, table):
    real, sampled = (patch.get_data().values for patch in plot.samples(either, TEST, "label").patches)
    np.testing.assert_allclose(real, TEST.label.value_counts(normalize=True).sort_index())
    np.testing.assert_allclose(sampled, table.label.value_counts(normalize=True).sort_index(), atol=0.025)
    assert [len(dots.get_offsets()) for dots in plot.samples(either, TEST, ["x", "y"]).collections] == [
        2000
    ] * 2


def test_an_encoded_array_stands_for_its_table(net):
    rows = net.schema.encode(TEST)
    assert export.edges(net, rows) == export.edges(net, TEST)
    assert export.edges(net["y"], rows[:, :2]) == export.edges(net["y"], TEST)
    for draw in (
        lambda table: [line.get_xydata() for line in plot.calibration(net, table).lines],
        lambda table: plot.samples(net, table, TEST.columns[:2]).collections[0].get_offsets().data,
    ):
        np.testing.assert_equal(draw(rows), draw(TEST))


def test_the_graph_hides_the_weakest_arcs_and_says_so(either):
    assert "nats lost if the parent is shuffled; 1 weaker arc not drawn" in words(
        plot.graph(either, strongest=1)
    )
    assert len(plot.graph(either["label"]).texts) == 3 + 2


def test_the_graph_has_parents_above_their_children(net):
    ax = plot.graph(net)
    places = {text.get_text(): text.get_position() for text in ax.texts if text.get_text() in net.graph}
    low, high = ax.get_ylim()
    assert low < places["label"][1] < places["y"][1] < places["x"][1] < high


def test_the_picture_and_the_text_of_a_graph_give_each_strength(net):
    strengths = {(parent, child): f"{data['strength']:.2f}" for parent, child, data in export.edges(net)}
    assert set(strengths.values()) <= words(plot.graph(net))
    assert export.text(net).splitlines()[1:] == [
        "  x",
        f"  y     <- x {strengths['x', 'y']}",
        "  label <- "
        + ", ".join(
            f"{p} {strengths[p, 'label']}" for p in sorted("xy", key=lambda p: -float(strengths[p, "label"]))
        ),
    ]


def test_odd_names_stay_plain_text(table):
    names = {"x": X, "y": Y, "label": LABEL}
    rows = table.replace({"label": {"a": ODD}}).rename(columns=names)
    net = jd.fit(rows, graph={names[child]: [names[p] for p in own] for child, own in MIXED_GRAPH.items()})
    for ax, expected in (
        (plot.graph(net), [X, Y, LABEL]),
        (plot.heatmap(net[Y]), [X, Y]),
        (plot.heatmap(net[LABEL], Y, {X: 0.5}), [LABEL, ODD]),
        (plot.density(net[LABEL], rows[:1]), [LABEL, ODD]),
        (plot.calibration(net, rows), [X, Y, LABEL]),
        (plot.samples(net, rows, [LABEL, Y]), [LABEL, ODD, Y]),
    ):
        assert set("\n".join(expected).splitlines()) <= words(ax)
    assert '[label="_say \\"y\\" \\\\$\\\\bad$"]\n  2 [label="two\\nlines &amp;amp;"]' in export.dot(net)
    assert all(
        re.match(r"(\|  )*(\$x|_say|Trend of|The tree|everywhere)", line)
        for line in export.text(net[LABEL]).splitlines()[1:]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: plot.heatmap(net), r"such as net\[column\]"),
        (lambda net: plot.heatmap(net["y"], "label"), "not a parent of 'y'"),
        (lambda net: plot.heatmap(net["label"], "x", {"x": 0, "Y": 1}), "unknown 'Y' and lacks 'y'"),
        (lambda net: export.edges(net, TEST[:1]), "at least two values"),
        (lambda net: plot.density(net["y"], TEST), "must be one row"),
        (lambda net: plot.samples(net, TEST, ["x", "y", "label"]), "one column or two"),
        (lambda net: plot.graph(net, ax="left"), "must be a matplotlib Axes"),
        (lambda net: export.edges(net["y"]), "only a network can do without"),
        (lambda net: export.text(net["y"], max_depth=0), "at least 1"),
    ],
)
def test_mistakes(net, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(net)
