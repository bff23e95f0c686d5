"""Two Dask workers beside two threads: `python -m tests.benchmarks.cluster [CASE]`, by default on ferc.

Each time is that of `solve`, from sending the blocks to reading the result; the workers are up and have imported
blockopt. The projection takes each block's work and bytes, and the serial work for each block, as measured here.
Exits with 1 if the answers differ or Dask takes over 1.3 times as long.
"""

import importlib
import sys

from distributed import Client, LocalCluster

from tests.benchmarks import fleet, pglib

TARGET = 1.3
WORKERS, BLOCKS = 100, 100_000  # of the projection


def solved(case, label, **options):
    model = fleet.deterministic(pglib.read(case))[0]
    result = model.solve(**options)
    phases = ", ".join(f"{phase} {spent:.2f}" for phase, spent in result.stats.times.items())
    print(f"{label}: {result.stats.time:.2f} s ({phases}); {result.status}, gap {result.gap:.4%}", flush=True)
    return result


def main(case="ferc/2015-01-01_lw"):
    threads = solved(case, "2 threads", workers=2)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        client.run(lambda: importlib.import_module("blockopt").__version__)
        remote = solved(case, "2 Dask workers", executor=client)
    stats, counts = remote.stats, remote.stats.counts
    blocks, iterations = stats.block_calls / stats.sweeps, counts["batches"] / 2
    serial, work = stats.time - stats.times["oracles"], 2 * stats.times["oracles"]
    ratio, scale = stats.time / threads.stats.time, BLOCKS / blocks
    sent, received = counts["bytes_sent"] / iterations, counts["bytes_received"] / iterations
    print(f"ratio {ratio:.2f} (target {TARGET}); serial share {serial / stats.time:.0%}")
    print(f"{blocks:.0f} blocks, sent once in {counts['bytes_of_recipes'] / 1e6:.1f} MB")
    print(f"{iterations:.0f} iterations, each {sent / 1e3:.1f} kB out and {received / 1e3:.0f} kB back")
    print(
        f"projection to {BLOCKS:,} blocks on {WORKERS} workers: oracles {scale * work / WORKERS:.0f} s, "
        f"serial {scale * serial:.0f} s, {scale * counts['bytes_of_recipes'] / 1e9:.1f} GB once, "
        f"{scale * received / 1e6:.0f} MB back an iteration; "
        f"{(serial + work) / (serial + work / WORKERS):.1f} times as fast as one worker"
    )
    return int(ratio > TARGET or abs(remote.value - threads.value) > 1e-3 * abs(threads.value))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
