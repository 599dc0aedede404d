"""One process of test_devices' mesh test, with two CPU devices."""

import re
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jdentree as jd
from jdentree.trees import row_list
from tests.helpers import QUICK, mixed_table

folder, port, processes, index = Path(sys.argv[1]), *map(int, sys.argv[2:])
jax.config.update("jax_num_cpu_devices", 2)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, processes, index, cluster_detection_method="deactivate", coordinator_bind_address=address
    )

used, program = set(), row_list._added
row_list._added = lambda *given: used.update((totals := program(*given)).devices()) or totals
table = mixed_table(1500)
mesh = jax.make_mesh((jax.device_count(),), ("rows",))
net = jd.fit(table, mesh=mesh)
jd.save(net, folder / f"fitted{index}")
compiled_leaves = jd.Learner(leaf="exponential", trend=False)  # linear ones would run on NumPy
four_layouts = {"y": ["x"], "label": ["x"], "z": ["label"]}
jd.fit(table.assign(z=table.x * table.y), graph=four_layouts, learner=compiled_leaves, mesh=mesh)
assert used == set(jax.local_devices())
used.clear()
with jax.default_device(last := jax.local_devices()[-1]):
    elsewhere = jd.fit(table[["x"]], learner=compiled_leaves)
    assert used == elsewhere.log_prob(table).devices() == {last}
assert {device for array in jax.tree.leaves(elsewhere) for device in array.devices()} == {last}
ensemble = jd.fit_conditional(table, "y", ["x"], learner=QUICK, mesh=mesh)
jd.save(ensemble, folder / f"fitted{index} ensemble")


def score(models, rows):
    """Scoring moves no data, so one process is enough to check it for the ensemble."""
    return models[0].log_prob(rows) + (models[1].log_prob(rows[:, 1], rows[:, :1]) if processes == 1 else 0)


models = net, ensemble
rows = net.schema.encode(table).astype(np.float32)
expected = np.asarray(score(models, rows))
for axis_type in (AxisType.Auto, AxisType.Explicit):
    mesh, spec = jax.make_mesh((jax.device_count(),), ("rows",), (axis_type,)), PartitionSpec("rows")
    sharded = jax.make_array_from_callback(rows.shape, NamedSharding(mesh, spec), rows.__getitem__)
    with jax.set_mesh(mesh):
        compiled = jax.jit(score).lower(models, sharded).compile()
        moves = re.findall(
            r"(\S+) (?:all-gather|all-reduce|all-to-all|collective-permute)\S*\(", compiled.as_text()
        )
        assert moves == ["pred[]"] * (processes == 1), (
            moves
        )  # whether any input of the conditional is unknown
        results = [compiled(models, sharded)]
        if axis_type == AxisType.Explicit:
            results.append(
                jax.jit(jax.shard_map(partial(score, models), in_specs=spec, out_specs=spec))(sharded)
            )
    for scores in (*results, score(models, sharded)):
        for shard in scores.addressable_shards:
            assert shard.data.shape == (len(rows) // jax.device_count(),)
            np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-4)
