"""Fine-tunes a model's weights on the conditional likelihood, which greedy growth never optimises."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from jdentree.conditional import Conditional
from jdentree.fitting.weights import WeightsLike, read_weights, weight_column
from jdentree.model import Parts, parts_of
from jdentree.models.params import params_of, rebuilt, with_scorer
from jdentree.network import Network
from jdentree.runtime.arguments import check_between, check_count
from jdentree.runtime.arrays import FARTHEST
from jdentree.runtime.blocks import Vectors, over_rows
from jdentree.runtime.forms import form, own_rules
from jdentree.runtime.graphs import Scope
from jdentree.runtime.workers import device_of, in_threads
from jdentree.scoring.protocol import Mapped, Params, Scorer
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.units import measure, target_of
from jdentree.tables import frames
from jdentree.tables.column import Continuous
from jdentree.tables.columns import Columns
from jdentree.tables.frames import Rows
from jdentree.trees.axes import parent_axes
from jdentree.trees.cube import dequantised, shuffle

Tuned = TypeVar("Tuned", Network, Conditional)
Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps

_OPTIMIZER = optax.adam(0.01)
_FIELDS = len(Mapped._fields)
_STEPS = 10  # between validations
_PATIENCE = 5  # validations without a gain, or a third of all so far if that is more


class _Rows(NamedTuple):
    """[rows, columns], as kernels take them, and then each row's weight."""

    train: np.ndarray
    held: np.ndarray
    recorded: np.ndarray  # the held-out rows, not dequantised

    def of(self, own: list[int], rulers: Sequence[Ruler | None]) -> "_Rows":
        """Each of these columns as the fields of `Mapped`, in the rows that have the first."""

        def mapped(rows: np.ndarray) -> np.ndarray:
            rows = rows[~np.isnan(rows[:, own[0]])]
            found = [over_rows(Partial(_measured, r), rows[:, [j]]) for j, r in zip(own, rulers, strict=True)]
            return np.hstack([*found, rows[:, -1:]], dtype=np.float32)

        return _Rows._make(map(mapped, self))


def _measured(ruler: Ruler | None, columns: Vectors) -> Mapped:
    return measure(ruler, columns[0])[0]


def _log_probs(scorer: Scorer, columns: Vectors) -> list[Array]:
    """Without what the target's scale adds, which no weight changes."""
    target, *parents = (Mapped(*columns[i : i + _FIELDS]) for i in range(0, len(columns), _FIELDS))
    return [scorer.log_prob(target_of(scorer, target), tuple(parents))]


@partial(jax.jit, static_argnums=0)
def _take_steps(
    optimizer: Optimizer,
    scorer: Scorer,
    params: Params,
    state: optax.OptState,
    batches: Annotated[Array, "steps columns rows"],
) -> tuple[Params, optax.OptState]:
    def step(
        carry: tuple[Params, optax.OptState], batch: Array
    ) -> tuple[tuple[Params, optax.OptState], None]:
        def loss(params: Params) -> Array:
            return -_log_probs(scorer.with_params(params), tuple(batch))[0].mean()

        (params, state), (value, grad) = carry, jax.value_and_grad(loss)(carry[0])
        extended = optax.with_extra_args_support(optimizer)  # line searches need the extras
        moves, state = extended.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, moves), state), None

    # Some optimisers change the types of their state in the first step.
    after = jax.eval_shape(step, (params, state), batches[0])[0]
    carry = jax.tree.map(lambda array, like: jnp.asarray(array, like.dtype), (params, state), after)
    return jax.lax.scan(step, carry, batches)[0]


def _merit(scorer: Scorer, rows: np.ndarray) -> float:
    return float(rows[:, -1].astype(np.float64) @ over_rows(Partial(_log_probs, scorer), rows[:, :-1])[:, 0])


def _tune(
    scorer: Scorer, rows: _Rows, optimizer: Optimizer, steps: int, batch_size: int, seed: int
) -> Scorer:
    """The best on the held-out rows, which may be the scorer that it started from."""
    if not len(rows.train) or not len(rows.held):
        return scorer
    train = np.pad(
        rows.train[:, :-1].clip(-FARTHEST, FARTHEST),
        ((0, 0), (0, _FIELDS * (scorer.arity + 1) - rows.train.shape[1] + 1)),
    )
    rng, params, train = np.random.default_rng(seed), params_of(scorer), train.astype(np.float32)
    best, top, found, state = scorer, _merit(scorer, rows.held), 0, jax.jit(optimizer.init)(params)
    if isinstance(state, optax.LookaheadState):
        raise TypeError("optax.lookahead needs params of its own kind; pass the optimiser that it wraps")
    floor, running = _merit(scorer, rows.recorded), rows.train[:, -1].cumsum(dtype=np.float64)
    for number, done in enumerate(range(0, steps, _STEPS), 1):
        batches = train[
            np.searchsorted(running, running[-1] * rng.random((min(_STEPS, steps - done), batch_size)))
        ]
        params, state = _take_steps(optimizer, scorer, params, state, batches.swapaxes(1, 2))
        merit = _merit(tuned := rebuilt(scorer, params), rows.held)
        sound = merit > top and all(np.isfinite(array).all() for array in jax.tree.leaves(params))
        if sound and _merit(tuned, rows.recorded) >= floor:
            best, top, found = tuned, merit, number
        elif number - found >= max(_PATIENCE, number / 3):
            break
    return best


def _encode(columns: Columns, table: Rows, weights: WeightsLike, role: str) -> np.ndarray:
    """With the weights as a last column, and without the rows that have none."""
    rows = np.asarray(columns.encoded(table), np.float64)
    if rows.ndim != 2 or not len(rows):
        raise ValueError(f"`{role}` must have rows and columns, but has the shape {rows.shape}")
    each = read_weights(weights, table, len(rows))
    rows, each = rows[each > 0], each[each > 0]
    for column, x in zip(columns, columns.centre(rows).T, strict=True):
        if isinstance(column, Continuous):
            low, high, below, above = column.unit
            if (np.isinf(x) | ((x < low) & (not below)) | ((x > high) & (not above))).any():
                raise ValueError(
                    f"`{role}` has values of column {column.name!r} that are infinite or out of its bounds, "
                    "which no weights can make possible; drop those rows"
                )
    return np.column_stack([rows, each])


def _split(
    columns: Columns, table: Rows, validation: Rows | None, weights: WeightsLike, holdout: float, seed: int
) -> _Rows:
    train = _encode(columns, table, weights, "table")
    if validation is not None:
        if weights is not None and not weight_column(weights, table):
            raise ValueError("with `validation`, `weights` must name a column that both tables have")
        held = _encode(columns, validation, weights, "validation")
    elif 0 < (count := round(holdout * len(train))) < len(train):
        held, train = np.split(np.random.default_rng(seed).permutation(train), [count])
    else:
        raise ValueError(f"{len(train)} rows are too few to hold out {holdout:g} of them; pass `validation`")
    train, noisy = (
        np.column_stack([*dequantised(columns, rows[:, :-1], seed), rows[shuffle(len(rows), seed), -1]])
        for rows in (train, held)
    )
    return _Rows(train, noisy, np.column_stack([columns.centre(held[:, :-1]), held[:, -1]]))


def _places(columns: Columns, scope: Scope) -> list[int]:
    return [scope.child, *parent_axes(columns, scope.parents)]


@own_rules()
def refine(
    model: Tuned,
    table: Rows,
    optimizer: Optimizer | None = None,
    *,
    validation: Rows | None = None,
    weights: WeightsLike = None,
    holdout: float = 0.2,
    steps: int = 2000,
    batch_size: int = 1024,
    seed: int = 0,
) -> Tuned:
    """A new model with the same structure, whose `params` are tuned to the rows of `table`.

    Each column stops by itself, and keeps its old weights unless new ones do better on the held-out rows.

    Args:
        model: A network or a conditional.
        table: A table, or an encoded array. For a conditional, an array has the inputs and then the target.
        optimizer: Any optax optimiser of plain params; by default Adam at a rate of 0.01.
        validation: Rows to stop on. Those that the model was fitted on flatter its present weights.
        weights: Survey weights, as for `fit`. With `validation` they must name a column of both tables.
        holdout: Without `validation`, the share of `table` to stop on.
        steps: The most steps for each column.
        batch_size: The rows in a step.
        seed: Chooses the holdout, the batches and the dequantisation.

    Returns:
        A model of the same class.
    """
    if not isinstance(model, Network | Conditional):
        raise TypeError(f"refine(model, table) takes a Network or a Conditional, not {type(model).__name__}")
    optimizer = _OPTIMIZER if optimizer is None else optimizer
    if not all(hasattr(optimizer, name) for name in ("init", "update")):
        raise TypeError(
            f"`optimizer` must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}"
        )
    check_between("holdout", holdout, 0, 1)
    for name, value, least in (("steps", steps, 0), ("batch_size", batch_size, 1), ("seed", seed, 0)):
        check_count(name, value, least)
    tune = partial(_tune, optimizer=optimizer, steps=steps, batch_size=batch_size, seed=seed)

    parts: Parts = parts_of(model)
    sets = [_places(parts.columns, scope) for scope in parts.scopes]
    used = sets[0] if len(sets) == 1 else list(range(len(sets)))  # a table needs no unused input

    def needed(rows: Any) -> Any:
        return (
            rows if rows is None or frames.is_table(rows) else parts.columns.array(rows)[..., np.array(used)]
        )

    rows = _split(parts.columns.select(used), needed(table), needed(validation), weights, holdout, seed)

    def tuned(number: int) -> Scorer:
        own = rows.of([used.index(j) for j in sets[number]], [parts.rulers[j] for j in sets[number]])
        with form(device_of(parts).platform == "cpu"):
            return tune(parts.factors[number].scorer, own)

    scorers = in_threads(tuned, range(len(sets)))
    return type(model)(parts.with_factors(map(with_scorer, parts.factors, scorers)))
