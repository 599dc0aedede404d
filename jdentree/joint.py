"""What a network works out behind its public methods, on encoded and centred rows."""

import math
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float

from jdentree.factors.normal_scores import from_normal, to_normal
from jdentree.factors.scorer import Scorer
from jdentree.inference.anomalies.alarms import blame_table, expected_cells
from jdentree.inference.anomalies.reference import Reference
from jdentree.inference.evidence import Conditions, Statement
from jdentree.inference.families import Family
from jdentree.inference.missing import impute
from jdentree.inference.posterior import sample_given
from jdentree.inference.support import check_support
from jdentree.inference.sweep import Sweep
from jdentree.maps.box import far_correction
from jdentree.model import Model
from jdentree.runtime.arguments import check_count, check_key
from jdentree.runtime.arrays import Values, as_result, is_traced, library
from jdentree.runtime.blocks import over_rows
from jdentree.runtime.draws import uniforms
from jdentree.runtime.forms import package_modes
from jdentree.runtime.messages import listed
from jdentree.runtime.workers import fetched
from jdentree.tables import filling, frames
from jdentree.tables.column import Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.equations import made_exact
from jdentree.tables.frames import Cells, Rows
from jdentree.tables.scoring import Score, score_table
from jdentree.tables.some_columns import with_all_columns, with_cells, without_blanks

_COST_OF_BLAME = 16  # of anomaly scores by column, against a log-density
FIT_WHOLE = "fit without `given` to model it"


def check_draws(key: Array | None, draws: int) -> None:
    """Checks the two arguments of a query that is estimated from random draws."""
    if key is not None:
        check_key(key)
    check_count("draws", draws, 1)


class Joint(Model):
    """The private half of `Network`. It joins a model's parts to the tables and to inference."""

    @property
    def _columns(self) -> Columns:
        return self._parts.columns

    @property
    def _given(self) -> Columns:
        return self._parts.given_columns

    def _sample_for(
        self, given: Float[Values, "*rows given"], key: Array, shape: tuple[int, ...], missing: bool
    ) -> Float[Array, "... columns"]:
        """Encoded samples [*shape, *rows, columns], in which the encoded `given` comes back bit for bit."""
        scorer, places = self._drawer(missing), self._parts.given
        shape = (*shape, *given.shape[:-1], len(scorer.order))
        self._check_room(key, shape)
        u = with_cells(uniforms(key, shape), places, self._given.centre(given))
        drawn = over_rows(Scorer.sample_given, scorer, u)
        drawn = self._parts.blanks.hide(drawn) if missing else drawn
        drawn = drawn + self._columns.shift.astype(np.float32)
        if unrouted := [i for i, column in enumerate(self._given) if not column.missing_route]:
            cure = "the training table had too few blanks there to learn from; fill them"
            drawn = without_blanks(self._given, given, unrouted, cure, drawn, np.nan)
        return as_result(with_cells(drawn, places, given))

    def _unless_blank(
        self,
        rows: Float[Values, "*rows columns"],
        result: Float[Values, "*rows outputs"],
        otherwise: Values | float = np.nan,
    ) -> Float[Values, "*rows outputs"]:
        """`result`, unless a given cell is blank. That is an error, or in a trace gives `otherwise`.

        A given cell has no distribution, so it can be neither filled nor integrated out.
        """
        if not self._given:
            return result
        cure = f"fill them, or {FIT_WHOLE}"
        return without_blanks(self._columns, rows, list(self._parts.given), cure, result, otherwise)

    def _far(self, rows: Float[Values, "*rows columns"]) -> Float[np.ndarray, "*rows columns"] | None:
        """What the log-densities of modelled cells beyond float32's range lack; None if there are none."""
        far = far_correction(rows)
        return far if far is None else np.where(np.isin(range(far.shape[-1]), self._parts.given), 0, far)

    def _incomplete(self, rows: Rows, key: Array | None, draws: int) -> Float[Values, "*rows columns"]:
        """Centred rows, on the host if they can be: only there can the work follow the missing cells."""
        check_draws(key, draws)
        rows = self._columns.centre(fetched(self._columns.encoded(rows)))
        self._unless_blank(rows, rows)  # which refuses them, unless they are traced
        return rows

    def _eager_rows(self, method: str, rows: Rows) -> Float[np.ndarray, "rows columns"]:
        """Encoded rows on the host, for a method that cannot be traced."""
        self._require_eager(method, encoded := self._columns.encoded(rows))
        encoded = np.asarray(encoded, np.float64).reshape(-1, len(self._columns))
        self._columns.centre(encoded)  # which checks the codes
        return encoded

    def _require_eager(self, method: str, argument: Values | None) -> None:
        if is_traced((self._parts.scorer, argument)):
            raise TypeError(f"{method} cannot be traced; call it outside jit, vmap and grad")

    def _conditions(self, evidence: Statement | None, do: Statement | None, key: Array | None) -> Conditions:
        """The arguments `evidence` and `do`, checked against the graph and the given columns."""
        given, places = Conditions.read(evidence, do, self._columns), self._parts.given
        if given.cut and not self._parts.graph_given:
            raise ValueError(
                "`do` needs arcs that are causes, and this network's were learned, so they only predict; "
                "fit again with graph={column: [its causes], ...}, or use `evidence` for what was only seen"
            )
        if unset := [self._columns[j].name for j in places if j not in given.known or given.known[j].ndim]:
            raise ValueError(
                f"this network is given {listed(unset)}, so `evidence` must have one value for each; "
                f"or {FIT_WHOLE}"
            )
        given = given._replace(cut=given.cut | set(places))
        if given.known and not is_traced((self._parts.scorer, key)):
            check_support(self._sweep(), self._parts.copula, given)
        return given

    def _family(self, j: int) -> Family:
        """Column `j` with its parents, as inference takes it."""
        parts = self._parts
        return self._kept(
            ("family", j), lambda: Family.of(parts.columns, j, parts.graph[j], parts.alone(j).scorer)
        )

    def _sweep(self, with_blanks: bool = False, imputing: bool = False) -> Sweep:
        """The network as inference takes it, which is made once and kept."""
        with_blanks = with_blanks and bool(self._parts.blanks.columns)
        return self._kept((with_blanks, imputing), lambda: self._parts.sweep(with_blanks, imputing))

    def _drawer(self, missing: bool) -> Scorer:
        """The scorer to sample from. With `missing`, it also draws which cells are blank."""
        return self._sweep(with_blanks=True).scorer if missing else self._parts.scorer

    def _log_prob(
        self, by_column: bool, rows: Float[Values, "*rows columns"], cells: int
    ) -> Float[Values, "*rows outputs"]:
        """A `Score`: the log-density of each centred row, or of each of its cells."""
        function = Scorer.log_prob_by_column if by_column else Scorer.log_prob
        scores = over_rows(function, self._parts.scorer, rows, cells)
        if (far := self._far(rows)) is not None:
            scores = scores + (far if by_column else far.sum(axis=-1, keepdims=True))
        return scores

    def _anomalies(self, rows: Rows, by_column: bool) -> Array:
        """The scores that `Network.anomaly_score` gives."""
        if self._given:
            raise TypeError(
                f"an anomaly score judges whole rows, and this network is given {listed(self._given.names)}; "
                "rank rows by log_prob, or fit without `given`"
            )
        shape = (len(self._columns),) * by_column
        return self._per_row(rows, partial(self._anomaly_score, by_column), shape, allow_missing=True)

    def _anomaly_score(
        self, by_column: bool, rows: Float[Values, "*rows columns"], cells: int
    ) -> Float[Values, "*rows outputs"]:
        """A `Score`: how odd each centred row is, or each of its cells."""
        blanks, clusters = self._parts.blanks, self._parts.clusters
        reference = self._kept("reference", lambda: Reference.of(self._sweep(True), blanks, clusters))
        if by_column:
            return over_rows(Reference.of_cells, reference, rows, cells * _COST_OF_BLAME)
        return over_rows(Reference.of_rows, reference, rows, cells)

    @package_modes()
    def _per_row(
        self, rows: Rows, score: Score, shape: tuple[int, ...], allow_missing: bool = False
    ) -> Array:
        """Applies `score`, which gives `shape` for each row, to a table or an encoded array."""
        columns = self._columns
        if frames.is_table(rows):
            routed = [j for j in self._parts.given if columns[j].missing_route]
            return score_table(columns, rows, score, shape, range(len(columns)) if allow_missing else routed)
        array = columns.centre(columns.array(rows))
        cells = array.size if isinstance(array.size, int) else 0  # a size may be symbolic
        return as_result(score(array, cells).reshape(array.shape[:-1] + shape))

    def _sample(
        self, known: Conditions, key: Array, shape: tuple[int, ...], draws: int | None, missing: bool
    ) -> Array:
        """Encoded rows [*shape, columns] that meet the conditions."""
        scorer = self._drawer(missing)
        if missing:
            blanks = self._parts.blanks
            known = known.never_blank(dict(zip(blanks.columns, blanks.scopes, strict=True)))
        count, width = math.prod(shape), len(scorer.order)
        self._check_room(key, (*shape, width))
        if known.known:
            drawn = sample_given(self._sweep(with_blanks=missing), known, key, count, draws)
        else:
            drawn = over_rows(Scorer.sample, scorer, uniforms(key, (*shape, width)))
        drawn = drawn.reshape(*shape, width)
        return self._columns.uncentre(blanks.hide(drawn) if missing else drawn)

    def _to_normal(
        self, encoded: Float[Values, "*rows columns"], key: Array | None
    ) -> Float[Array, "*rows columns"]:
        """Given cells come back as they are."""
        columns, given = self._columns, list(self._parts.given)
        rows = columns.centre(encoded)
        if labels := [columns[j].name for j in self._parts.modelled if isinstance(columns[j], Discrete)]:
            if key is None:
                raise TypeError(
                    f"a label has an interval of scores, so {listed(labels)} needs a random `key`"
                )
            u = uniforms(key, rows.shape)
            rows = library(rows, u).concatenate([rows, u], axis=-1)
        scores = over_rows(to_normal, self._parts.scorer, rows)
        if given:
            scores = with_cells(scores, given, encoded[..., np.array(given)].astype(np.float32))
        return as_result(scores)

    def _from_normal(self, scores: Float[Values, "*rows columns"]) -> Float[Array, "*rows columns"]:
        """The given columns of `scores` are encoded values, which come back as they are."""
        if not (given := list(self._parts.given)):
            return self._columns.uncentre(over_rows(from_normal, self._parts.scorer, scores))
        cells = scores[..., np.array(given)]
        scores = with_cells(scores, given, self._given.centre(cells))
        rows = over_rows(from_normal, self._parts.scorer, scores)
        return as_result(with_cells(self._columns.uncentre(rows), given, cells.astype(np.float32)))

    def _filled_table(
        self, table: frames.Table, chosen: Bool[np.ndarray, " columns"], key: Array | None, draws: int
    ) -> pd.DataFrame:
        """A copy of the table without blanks in the columns that the mask `chosen` marks."""
        known = self._columns
        frame = frames.as_frame(table)
        whole = with_all_columns(frame, known)
        rows = np.array(self._incomplete(whole, key, draws))
        wanted = np.isnan(rows[:, chosen]).any(axis=1)
        fills = filled_in(self, rows[wanted], key, draws)
        for name, cells in filled_columns(self, whole, rows, wanted, fills, chosen).items():
            frame[name] = cells
        return frame

    def _blame(self, rows: Rows) -> pd.DataFrame:
        """The frame that `Network.blame` gives."""
        columns, blanks, encoded = self._columns, self._parts.blanks, self._eager_rows("blame", rows)
        if frames.is_table(rows):
            cells = frames.as_frame(rows)[list(columns.names)]
        else:
            cells = columns.decode(encoded)
        by_column = np.asarray(self._anomalies(encoded, True))
        blamed = by_column.argmax(axis=1)

        def score(centred: np.ndarray, by_column: bool) -> np.ndarray:
            return np.asarray(self._anomalies(centred + columns.shift, by_column))

        centred, sweep = encoded - columns.shift, self._sweep(blanks.informative, blanks.informative)
        expected = expected_cells(sweep, blanks, score, centred, by_column)
        is_blamed = blamed[:, None] == np.arange(len(columns))
        mended = np.where(is_blamed, expected[:, None] + columns.shift, encoded)
        expected = (made_exact(columns, self._equations, mended, is_blamed) - columns.shift)[is_blamed]
        return blame_table(columns, score(centred, False), blamed, cells, expected)


def filled_in(
    net: Joint, rows: Float[Values, "rows columns"], key: Array | None, draws: int
) -> Float[Values, "rows columns"]:
    """Centred rows with their gaps filled. Where blanks had a pattern in training, they are evidence too."""
    if not (blanks := net._parts.blanks).informative:
        return impute(net._sweep(), rows, key, draws)
    with_indicators = impute(net._sweep(with_blanks=True, imputing=True), blanks.mark(rows), key, draws)
    return with_indicators[:, : rows.shape[1]]


def filled_columns(
    net: Joint,
    frame: pd.DataFrame,
    rows: Float[np.ndarray, "rows columns"],
    wanted: Bool[np.ndarray, " rows"],
    fills: Float[Values, "wanted columns"],
    chosen: Bool[np.ndarray, " columns"],
) -> Cells:
    """The `chosen` columns of a frame, with the blanks of the `wanted` rows taken from `fills`.

    `rows` are the frame's cells, and are centred, as `fills` are.
    """
    columns = net._columns
    blank = np.isnan(rows[wanted])
    completed = np.where(blank, fills, rows[wanted]) + columns.shift
    encoded = rows + columns.shift
    encoded[wanted] = made_exact(columns, net._equations, completed, blank)
    pairs = compress(zip(columns, encoded.T, strict=True), chosen)
    return {column.name: filling.filled(frame[column.name], column, cells) for column, cells in pairs}
