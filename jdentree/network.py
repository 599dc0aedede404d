"""The Bayesian network: a pytree with one conditional for each column."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jdentree.conditional import Conditional
from jdentree.factors.factor import Params
from jdentree.inference.anomalies.alarms import threshold
from jdentree.inference.drift import drift
from jdentree.inference.evidence import Statement, read_event
from jdentree.inference.missing import log_marginal
from jdentree.inference.posterior import FIXED_KEY
from jdentree.inference.probability import Probability, probability
from jdentree.joint import FIT_WHOLE, Joint, check_draws, filled_in
from jdentree.model import Step
from jdentree.runtime.arguments import as_names, as_shape, check_between, check_count, check_key
from jdentree.runtime.arrays import as_result, library
from jdentree.runtime.draws import uniforms
from jdentree.runtime.forms import package_modes
from jdentree.runtime.messages import listed
from jdentree.summary import network_summary
from jdentree.tables import frames
from jdentree.tables.frames import Rows
from jdentree.tables.schema import Schema
from jdentree.tables.some_columns import given_rows, with_all_columns

_SHOWN = 40  # columns in a repr


class Network(Joint, name="jdentree.Network"):
    """A joint distribution over the columns of a table: an immutable pytree, whose layout is private.

    It comes from `fit` or `load`. `rows` is a table, matched by name, or an array [..., columns] from
    `schema.encode`. With arrays the methods work under `jit`, `vmap` and `grad`.
    """

    @property
    def schema(self) -> Schema:
        """The columns, and the conversion between tables and arrays."""
        return Schema(self._columns, self._equations)

    @property
    def given_schema(self) -> Schema:
        """The schema of the columns that `fit` was `given`, in that order: those of an array `given`."""
        return Schema(self._given)

    @property
    def graph(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """Each column's parents."""
        names = self._columns.names
        return {names[child]: tuple(names[j] for j in parents) for child, parents in self._parts.scopes}

    @property
    def trace(self) -> pd.DataFrame:
        """The moves that the structure search compared, in order; empty if the graph was given.

        Each has its `round`, the kind of `move`, the arc's `parent` and `child`, and any parent `dropped` to
        make room. `estimate` is the gain that ranked it, and `gain` the one that decided whether it was
        `accepted`, with the standard `error` of that. All three are in nats per row.
        """
        steps = pd.DataFrame(list(self._parts.steps), columns=Step._fields, dtype=object)
        return steps.astype(
            {"round": int, "estimate": float, "gain": float, "error": float, "accepted": bool}
        )

    @property
    @package_modes()
    def params(self) -> tuple[Params, ...]:
        """A tuple with each column's weights: a pytree of unconstrained floats, whose layout is private."""
        return jax.tree.map(as_result, tuple(factor.params for factor in self._parts.factors))

    @package_modes()
    def with_params(self, params: Sequence[Params]) -> "Network":
        """The same structure with other weights.

        Args:
            params: Shaped as `self.params`. Any finite values give a valid distribution.

        Returns:
            A new network.
        """
        if not isinstance(params, tuple | list) or len(params) != len(self._columns):
            raise ValueError("`params` do not have the structure of this network's; start from its `params`")
        return Network(self._parts.with_params(params))

    def __getitem__(self, column: Hashable) -> Conditional:
        """One column's conditional; its inputs are its parents."""
        if (place := self._columns.place(column)) in self._parts.given:
            raise ValueError(f"column {column!r} is given, so it has no conditional; {FIT_WHOLE}")
        with package_modes():
            return Conditional(self._parts.alone(place))

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._columns.names)

    def __repr__(self) -> str:
        return network_summary(self._parts, _SHOWN)

    def log_prob(self, rows: Rows) -> Float[Array, "*rows"]:
        """The log-density of each row, given any columns that `fit` was `given`.

        Args:
            rows: A table, or an encoded array [..., columns].

        Returns:
            [...]: nats, in the columns' own units; NaN if a cell is missing.
        """
        return self._per_row(rows, partial(self._log_prob, False), ())

    def log_prob_by_column(self, rows: Rows) -> Float[Array, "*rows columns"]:
        """Each cell's log-density given its parents.

        Args:
            rows: A table, or an encoded array [..., columns].

        Returns:
            [..., columns]: nats that sum to `log_prob`; NaN for a missing cell, and zero for a given one.
        """
        return self._per_row(rows, partial(self._log_prob, True), (len(self._columns),))

    def anomaly_score(self, rows: Rows, *, by_column: bool = False) -> Array:
        """How odd each row is, by the model's density and by its distance to others. Higher is odder.

        Args:
            rows: A table, or an encoded array [..., columns]. Cells may be missing.
            by_column: Whether to score each cell, to find those that are to blame.

        Returns:
            [...], or [..., columns] by column.
        """
        return self._anomalies(rows, by_column)

    def anomaly_threshold(self, rows: Rows, *, false_alarms: float = 0.01) -> float:
        """The `anomaly_score` above which to raise an alarm.

        Args:
            rows: Ordinary rows that the model was not fitted on.
            false_alarms: The share of new ordinary rows that may score above it.

        Returns:
            The threshold.
        """
        check_between("false_alarms", false_alarms, 0, 1)
        return threshold(np.ravel(self.anomaly_score(rows)), false_alarms)

    @package_modes()
    def blame(self, rows: Rows) -> pd.DataFrame:
        """The cell that is most to blame in each row, and what it should have been.

        Args:
            rows: A table, or an encoded array [..., columns]. It is slow, so pass only the odd ones.

        Returns:
            For each row its anomaly `score`, the `column`, its `value`, and the median or likeliest label
            that is `expected` given the rest of the row. That is missing where a blank is expected.
        """
        return self._blame(rows)

    @package_modes()
    def drift(self, reference: Rows, rows: Rows) -> pd.DataFrame:
        """Tests each column for a change given its parents, so that columns downstream of one are not blamed.

        Args:
            reference: Rows from before, which the model was not fitted on.
            rows: New rows.

        Returns:
            A row for each modelled column, with the surest change first: its `p_value`, corrected for the
            number of columns; its `size` in standard deviations; the `change` in words; and the `shift` of
            its values, or of the share of the label or the blanks that `change` names.
        """
        tables = (self._eager_rows("drift", own) for own in (reference, rows))
        found = drift(self._columns, self._family, self._parts.copula, *tables)
        return found[[name not in self._given.names for name in found.index]]

    @package_modes()
    def log_marginal(
        self, rows: Rows, key: Array | None = None, *, draws: int = 512
    ) -> Float[Array, "*rows"]:
        """The log-probability of each row's cells that are not missing.

        It is exact if no missing cell has a descendant in the row, or if those that do are discrete with
        at most `draws` combinations. Otherwise it is estimated; outside `jit`, poor estimates warn.

        Args:
            rows: A table, which may lack columns, or an encoded array [..., columns].
            key: Chooses the completions of each row, which are otherwise the same on every call.
            draws: How many completions an estimate takes.

        Returns:
            [...]: nats, in the columns' own units.
        """
        try:
            rows = self._incomplete(rows, key, draws)
        except ValueError:  # only a table that lacks a column is converted as a whole
            if not frames.is_table(rows):
                raise
            rows = self._incomplete(with_all_columns(rows, self._columns), key, draws)
        scores = log_marginal(self._sweep(), rows.reshape(-1, len(self._columns)), key, draws)
        scores = self._unless_blank(rows, scores.reshape(*rows.shape[:-1], 1))[..., 0]
        far = self._far(rows)
        return as_result(scores if far is None else scores + far.sum(axis=-1))

    @package_modes()
    def impute(
        self,
        table: Rows,
        key: Array | None = None,
        *,
        draws: int = 512,
        columns: Iterable[Hashable] | None = None,
    ) -> pd.DataFrame | Array:
        """Fills missing cells with posterior medians and likeliest labels, or the nearest that go together.

        Where blanks had a pattern in training, that a cell is blank is evidence too.

        Args:
            table: A table, or an encoded array [..., columns].
            key: Fills each row with one posterior draw instead.
            draws: About how many completions of each row are weighed.
            columns: The columns to fill; by default all. Blanks in the others stay blank.

        Returns:
            For a table a new pandas frame, with its other cells and columns as they were, and with the
            model's columns that it lacked; else an array.
        """
        known = self._columns
        names = known.names if columns is None else as_names(columns, "`columns`")
        chosen = np.isin(range(len(known)), [known.place(name, "column in `columns`:") for name in names])
        if frames.is_table(table):
            return self._filled_table(table, chosen, key, draws)
        rows = self._incomplete(table, key, draws)
        filled = filled_in(self, rows.reshape(-1, len(known)), key, draws).reshape(rows.shape)
        filled = self._unless_blank(rows, filled, rows)
        return known.uncentre(library(filled).where(np.broadcast_to(chosen, rows.shape), filled, rows))

    @package_modes()
    def probability(
        self,
        event: Statement,
        evidence: Statement | None = None,
        *,
        do: Statement | None = None,
        key: Array | None = None,
        draws: int = 2**16,
    ) -> Probability:
        """The probability of an event, as in `net.probability({"ill": True}, {"age": jd.Between(60, 70)})`.

        It is exact if only labels have to be summed out, and otherwise estimated. It cannot be traced.

        Args:
            event: Gives columns a recorded value, a set of labels or a `Between`. All must hold.
            evidence: What is known, as for `sample`.
            do: Sets columns to values and cuts their incoming arcs. `fit` must have had the causal `graph`.
            key: Chooses the draws of an estimate, which are otherwise the same on every call.
            draws: How many an estimate takes.

        Returns:
            A float. Its `error` is the standard error of an estimate, and zero for an exact answer.
        """
        check_draws(key, draws)
        self._require_eager("probability", key)
        wanted, given = read_event(event, self._columns), self._conditions(evidence, do, key)
        return probability(
            self._sweep(), self._family, wanted, given, FIXED_KEY if key is None else key, draws
        )

    @package_modes()
    def sample(
        self,
        key: Array,
        shape: Sequence[int] | int = (),
        *,
        given: Rows | None = None,
        evidence: Statement | None = None,
        do: Statement | None = None,
        draws: int | None = None,
        missing: bool = False,
    ) -> Float[Array, "*rows columns"]:
        """Draws rows, as in `net.schema.decode(net.sample(jax.random.key(0), (1000,)))`.

        Args:
            key: A JAX random key.
            shape: How many rows to draw, or with `given` how many for each of its rows.
            given: The values of the columns that `fit` was `given`: a table, or an array [..., given columns]
                from `given_schema.encode`. To add other `evidence`, or `do`, put their values there instead.
            evidence: Gives columns a value, a set of labels or a `Between`, in the table's own units.
            do: Sets columns to values and cuts their incoming arcs. `fit` must have had the causal `graph`.
            draws: With evidence, rows are resampled from this many weighted ones: by default four for each
                row, and at least 65,536.
            missing: Whether to leave cells blank as the training table did. Otherwise rows are complete.

        Returns:
            Encoded rows [*shape, columns], or [*shape, *rows of given, columns], with NaN for a blank.
        """
        check_key(key)
        check_count("draws", draws, 1, optional=True)
        shape = as_shape(shape)
        routed = (j for j in self._parts.modelled if self._columns[j].missing_route and missing)
        if lost := [self._columns[j].name for j in routed if j not in self._parts.blanks.columns]:
            raise ValueError(f"this model's file does not say where {listed(lost)} is blank; fit it again")
        stated = evidence is not None or do is not None
        if given is not None or (self._given and not stated):
            if stated:
                raise ValueError(
                    "`given` cannot be combined with `evidence` or `do`; put its values in `evidence` too"
                )
            return self._sample_for(given_rows(self._given, given), key, shape, missing)
        known = self._conditions(evidence, do, key)
        return self._sample(known, key, shape, draws, missing)

    @package_modes()
    def to_normal(self, rows: Rows, key: Array | None = None) -> Float[Array, "*rows columns"]:
        """Maps rows to scores that are independent standard normals if the rows follow the model.

        Args:
            rows: A table, or an encoded array [..., columns].
            key: A JAX random key, which is needed if there are labels. Each gets a point of its interval.

        Returns:
            [..., columns]: scores within 5.17 of zero, and NaN for a missing cell or an unseen label.
            A column that `fit` was `given` keeps its encoded values.
        """
        if key is not None:
            check_key(key)
        return self._to_normal(self._columns.encoded(rows), key)

    @package_modes()
    def from_normal(self, scores: ArrayLike) -> Float[Array, "*rows columns"]:
        """The inverse of `to_normal`, which turns standard normals into a sample.

        Args:
            scores: An array [..., columns], with encoded values in any columns that `fit` was `given`.
                A score beyond 5.17 from zero counts as that.

        Returns:
            Encoded rows [..., columns].
        """
        return self._from_normal(self._columns.array(scores))


@package_modes()
def some_rows(net: Network, count: int) -> Float[Array, "count columns"]:
    """Samples to describe a network by. Any given columns vary each by itself, about as they did."""
    return net._columns.uncentre(net._sweep().draw(uniforms(FIXED_KEY, (count, len(net._columns)))))
