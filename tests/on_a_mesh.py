"""One process of test_devices' mesh test, with two CPU devices."""

import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jdentree as jd
from jdentree.trees import batches
from tests.helpers import mixed_table

folder, port, processes, index = Path(sys.argv[1]), *map(int, sys.argv[2:])
jax.config.update("jax_num_cpu_devices", 2)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, processes, index, cluster_detection_method="deactivate", coordinator_bind_address=address
    )

used, kernel = set(), batches.fit_chunks
batches.fit_chunks = lambda family, codes, *rest: used.update(codes.devices()) or kernel(family, codes, *rest)
table = mixed_table(1500)
net = jd.fit(table, mesh=jax.make_mesh((jax.device_count(),), ("rows",)))
assert used == set(jax.local_devices())
jd.save(net, folder / f"fitted{index}")

rows = net.schema.encode(table).astype(np.float32)
expected = np.asarray(net.log_prob(rows))
for axis_type in (AxisType.Auto, AxisType.Explicit):
    mesh, spec = jax.make_mesh((jax.device_count(),), ("rows",), (axis_type,)), PartitionSpec("rows")
    sharded = jax.make_array_from_callback(rows.shape, NamedSharding(mesh, spec), rows.__getitem__)
    with jax.set_mesh(mesh):
        compiled = jax.jit(jd.Network.log_prob).lower(net, sharded).compile()
        assert not any(
            word in compiled.as_text() for word in ("all-gather", "all-reduce", "all-to-all", "permute")
        )
        results = [compiled(net, sharded)]
        if axis_type == AxisType.Explicit:
            results.append(jax.jit(jax.shard_map(net.log_prob, in_specs=spec, out_specs=spec))(sharded))
    for scores in (*results, net.log_prob(sharded)):
        for shard in scores.addressable_shards:
            assert shard.data.shape == (len(rows) // jax.device_count(),)
            np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-4)
