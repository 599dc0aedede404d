"""Fine-tunes a model's weights on the conditional likelihood, which greedy growth never optimises."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from jdentree.columns import tables
from jdentree.columns.column import Continuous
from jdentree.columns.cube import dequantised
from jdentree.columns.schema import Schema
from jdentree.conditionals.blocks import FARTHEST, from_origin, over_rows, query
from jdentree.conditionals.conditional import Conditional
from jdentree.conditionals.factor import parent_axes
from jdentree.conditionals.params import params_of, rebuilt, with_scorer
from jdentree.conditionals.protocol import Queries
from jdentree.conditionals.settings import check_between, check_count
from jdentree.conditionals.workers import in_threads
from jdentree.network.network import Network

Model = TypeVar("Model", Network, Conditional)

_OPTIMIZER = optax.adam(0.01)
_STEPS = 10  # between validations
_PATIENCE = 5  # validations without a gain, or a third of all so far if that is more


class _Rows(NamedTuple):
    """[rows, columns], as kernels take them."""

    train: np.ndarray
    held: np.ndarray
    recorded: np.ndarray  # the held-out rows, not dequantised

    def of(self, target: int, parents: Sequence[int]) -> "_Rows":
        return _Rows._make(rows[~np.isnan(rows[:, target])][:, [target, *parents]] for rows in self)


@partial(jax.jit, static_argnums=0)
def _take_steps(
    optimizer: Any, scorer: Queries, params: Any, state: Any, batches: Annotated[Array, "steps columns rows"]
) -> tuple[Any, Any]:
    def step(carry: tuple[Any, Any], batch: Array) -> tuple[tuple[Any, Any], None]:
        def loss(params: Any) -> Array:
            return -scorer.with_params(params).log_prob(batch[0], tuple(batch[1:])).mean()

        (params, state), (value, grad) = carry, jax.value_and_grad(loss)(carry[0])
        extended = optax.with_extra_args_support(optimizer)  # line searches need the extras
        moves, state = extended.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, moves), state), None

    # Some optimisers change the types of their state in the first step.
    after = jax.eval_shape(step, (params, state), batches[0])[0]
    carry = jax.tree.map(lambda array, like: jnp.asarray(array, like.dtype), (params, state), after)
    return jax.lax.scan(step, carry, batches)[0]


def _merit(scorer: Queries, rows: np.ndarray) -> float:
    return float(over_rows(Partial(query("log_prob"), scorer), rows).sum(dtype=np.float64))


def _tune(scorer: Queries, rows: _Rows, optimizer: Any, steps: int, batch_size: int, seed: int) -> Queries:
    """The best on the held-out rows, which may be the scorer that it started from."""
    if not len(rows.train) or not len(rows.held):
        return scorer
    train = np.pad(
        rows.train.clip(-FARTHEST, FARTHEST), ((0, 0), (0, scorer.arity + 1 - rows.train.shape[1]))
    )
    rng, params, train = np.random.default_rng(seed), params_of(scorer), train.astype(np.float32)
    best, top, found, state = scorer, _merit(scorer, rows.held), 0, jax.jit(optimizer.init)(params)
    if isinstance(state, optax.LookaheadState):
        raise TypeError("optax.lookahead needs params of its own kind; pass the optimiser that it wraps")
    floor = _merit(scorer, rows.recorded)
    for number, done in enumerate(range(0, steps, _STEPS), 1):
        batches = train[rng.integers(len(train), size=(min(_STEPS, steps - done), batch_size))]
        params, state = _take_steps(optimizer, scorer, params, state, batches.swapaxes(1, 2))
        merit = _merit(tuned := rebuilt(scorer, params), rows.held)
        sound = merit > top and all(np.isfinite(array).all() for array in jax.tree.leaves(params))
        if sound and _merit(tuned, rows.recorded) >= floor:
            best, top, found = tuned, merit, number
        elif number - found >= max(_PATIENCE, number / 3):
            break
    return best


def _encode(schema: Schema, table: Any, role: str) -> np.ndarray:
    rows = schema.encode(table) if tables.is_table(table) else np.asarray(schema._array(table), np.float64)
    if rows.ndim != 2 or not len(rows):
        raise ValueError(f"`{role}` must have rows and columns, but has the shape {rows.shape}")
    for column, x in zip(schema._columns, from_origin(rows, schema._columns).T, strict=True):
        if isinstance(column, Continuous):
            low, high, below, above = column.unit
            if (np.isinf(x) | ((x < low) & (not below)) | ((x > high) & (not above))).any():
                raise ValueError(
                    f"`{role}` has values of column {column.name!r} that are infinite or out of its bounds, "
                    "which no weights can make possible; drop those rows"
                )
    return rows


def _split(schema: Schema, table: Any, validation: Any, holdout: float, seed: int) -> _Rows:
    train = _encode(schema, table, "table")
    if validation is not None:
        held = _encode(schema, validation, "validation")
    elif 0 < (count := round(holdout * len(train))) < len(train):
        held, train = np.split(np.random.default_rng(seed).permutation(train), [count])
    else:
        raise ValueError(f"{len(train)} rows are too few to hold out {holdout:g} of them; pass `validation`")
    train, noisy = (np.column_stack(list(dequantised(schema, rows, seed))) for rows in (train, held))
    return _Rows(train, noisy, from_origin(held, schema._columns))


def refine(
    model: Model,
    table: Any,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    *,
    validation: Any = None,
    holdout: float = 0.2,
    steps: int = 2000,
    batch_size: int = 1024,
    seed: int = 0,
) -> Model:
    """A new model with the same structure, whose `params` are tuned to the rows of `table`.

    Each column stops by itself, and keeps its old weights unless new ones do better on the held-out rows.

    Args:
        model: A network or a conditional.
        table: A table, or an encoded array. For a conditional, an array has the inputs and then the target.
        optimizer: Any optax optimiser of plain params; by default Adam at a rate of 0.01.
        validation: Rows to stop on. Those that the model was fitted on flatter its present weights.
        holdout: Without `validation`, the share of `table` to stop on.
        steps: The most steps for each column.
        batch_size: The rows in a step.
        seed: Chooses the holdout, the batches and the dequantisation.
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

    if isinstance(model, Conditional):
        whole: Schema = model._whole
        used = [len(model.inputs), *parent_axes(whole._columns, model._parents)]

        def needed(rows: Any) -> Any:
            return rows if rows is None or tables.is_table(rows) else whole._array(rows)[..., np.array(used)]

        rows = _split(whole._select(used), needed(table), needed(validation), holdout, seed)
        scorer = tune(model._factor.scorer, rows.of(0, range(1, len(used))))
        return replace(model, _factor=with_scorer(model._factor, scorer))

    rows, factors = _split(model.schema, table, validation, holdout, seed), model._factors
    parents = [parent_axes(model.schema._columns, own) for own in model._graph]
    scorers = in_threads(lambda j: tune(factors[j].scorer, rows.of(j, parents[j])), range(len(factors)))
    return replace(model, _factors=tuple(map(with_scorer, factors, scorers)))
