"""A fit by local processes that each read a share of the rows, against a fit by one that reads them all.

    python -m experiments.hosts [ROWS [PROCESSES]]

The table is the seeded one of ten columns. It is sorted by a label, so the shares are unlike each other.
"""

import multiprocessing
import resource
import socket
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jdentree as jd
from experiments import data

TEST_ROWS = 100_000


def fit(folder: Path, address: str, processes: int, index: int) -> dict[str, float]:
    if processes > 1:
        jax.distributed.initialize(
            address, processes, index, cluster_detection_method="deactivate", coordinator_bind_address=address
        )
    share = pd.read_pickle(folder / f"{index} of {processes}")
    start, used = time.perf_counter(), time.process_time()
    net = jd.fit(share, sharded=processes > 1, progress=False)
    found = {"processes": processes, "rows": len(share), "seconds": time.perf_counter() - start}
    found["CPU seconds"] = time.process_time() - used
    found["peak MB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    test = pd.read_pickle(folder / "test")
    found["nats a column"] = float(np.mean(net.log_prob(test), dtype=float)) / test.shape[1]
    jax.distributed.shutdown()
    return found


def main(rows: int = 1_000_000, processes: int = 2) -> pd.DataFrame:
    table, found = data.survey(rows + TEST_ROWS, 10), []
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as name:
        table[rows:].to_pickle((folder := Path(name)) / "test")
        table = table[:rows].sort_values("label9", kind="stable")
        for count in processes, 1:
            for index, places in enumerate(np.array_split(np.arange(rows), count)):
                table.iloc[places].to_pickle(folder / f"{index} of {count}")
            with multiprocessing.get_context("spawn").Pool(count) as pool:
                found += pool.starmap(fit, [(folder, address, count, index) for index in range(count)], 1)
    print((frame := pd.DataFrame(found)).round(4).to_string(index=False))
    return frame


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
