"""Fine-tunes a model's weights on the conditional likelihood, which greedy growth never optimises."""

from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float

from jdentree.conditional import Conditional
from jdentree.factors.factor import Factor, Params
from jdentree.factors.scorer import Scorer
from jdentree.fitting.weights import WeightsLike, read_weights, weight_column
from jdentree.model import Parts, parts_of
from jdentree.network import Network
from jdentree.runtime.arguments import check_between, check_count
from jdentree.runtime.arrays import FARTHEST
from jdentree.runtime.blocks import compiled, over_rows
from jdentree.runtime.forms import form, package_modes
from jdentree.runtime.workers import device_of, in_threads
from jdentree.tables import frames
from jdentree.tables.column import Continuous
from jdentree.tables.columns import Columns
from jdentree.tables.frames import Rows
from jdentree.trees.axes import parent_axes
from jdentree.trees.cube import dequantised, shuffle

Tuned = TypeVar("Tuned", Network, Conditional)
Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps
_State: TypeAlias = tuple[Params, optax.OptState]

_OPTIMIZER = optax.adam(0.01)
_STEPS = 10  # between validations
_PATIENCE = 5  # validations without a gain, or a third of all so far if that is more


class _Rows(NamedTuple):
    """Centred [rows, columns], and then each row's weight."""

    train: np.ndarray
    held: np.ndarray
    recorded: np.ndarray  # the held-out rows, not dequantised

    def select(self, columns: list[int]) -> "_Rows":
        """In the rows that have the last of them."""
        return _Rows._make(rows[~np.isnan(rows[:, columns[-1]])][:, [*columns, -1]] for rows in self)


def _take_steps(
    optimizer: Optimizer, parts: Parts, state: _State, batches: Float[Array, "steps columns rows"]
) -> _State:
    def step(state: _State, batch: Array) -> tuple[_State, None]:
        def loss(params: Params) -> Array:
            return -compiled(Scorer.log_prob, parts.with_params([params]).scorer, batch).mean()

        params, (value, grad) = state[0], jax.value_and_grad(loss)(state[0])
        extended = optax.with_extra_args_support(optimizer)  # line searches need the extras
        moves, moments = extended.update(grad, state[1], params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, moves), moments), None

    # Some optimisers change the types of their state in the first step.
    after = jax.eval_shape(step, state, batches[0])[0]
    return jax.lax.scan(
        step, jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), state, after), batches
    )[0]


def _merit(parts: Parts, rows: np.ndarray) -> float:
    return float(rows[:, -1] @ over_rows(Scorer.log_prob, parts.scorer, rows[:, :-1])[:, 0])


def _tune(parts: Parts, rows: _Rows, optimizer: Optimizer, steps: int, batch_size: int, seed: int) -> Factor:
    """Of a conditional: the best on the held-out rows, which may be the factor that it started from."""
    if not len(rows.train) or not len(rows.held) or not parts.factors[0].structure.shapes:
        return parts.factors[0]
    rng, train = np.random.default_rng(seed), rows.train[:, :-1].clip(-FARTHEST, FARTHEST).astype(np.float32)
    best, top, found, params = parts, _merit(parts, rows.held), 0, parts.factors[0].params
    state, take_steps = (params, jax.jit(optimizer.init)(params)), jax.jit(partial(_take_steps, optimizer))
    if isinstance(state[1], optax.LookaheadState):
        raise TypeError("optax.lookahead needs params of its own kind; pass the optimiser that it wraps")
    floor, running = _merit(parts, rows.recorded), rows.train[:, -1].cumsum()
    for number, done in enumerate(range(0, steps, _STEPS), 1):
        drawn = running[-1] * rng.random((min(_STEPS, steps - done), batch_size))
        state = take_steps(parts, state, train[np.searchsorted(running, drawn)].swapaxes(1, 2))
        if not all(np.isfinite(array).all() for array in state[0].values()):
            break
        merit = _merit(tuned := parts.with_params(state[:1]), rows.held)
        if merit > top and _merit(tuned, rows.recorded) >= floor:
            best, top, found = tuned, merit, number
        elif number - found >= max(_PATIENCE, number / 3):
            break
    return best.factors[0]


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


def _families(parts: Parts) -> list[list[int]]:
    return [[*parent_axes(parts.columns, parents), child] for child, parents in parts.scopes]


@package_modes()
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

    parts = parts_of(model)
    families = _families(parts)
    used = families[0] if len(families) == 1 else list(range(len(families)))  # a table needs no unused input

    def narrowed(rows: Rows) -> Rows:
        return rows if frames.is_table(rows) else parts.columns.array(rows)[..., np.array(used)]

    held = None if validation is None else narrowed(validation)
    rows = _split(parts.columns.select(used), narrowed(table), held, weights, holdout, seed)

    def tuned(number: int) -> Factor:
        with form(device_of(parts).platform == "cpu"):
            return tune(parts.alone(number), rows.select([used.index(j) for j in families[number]]))

    return type(model)(parts.with_factors(list(in_threads(tuned, range(len(families))))))
