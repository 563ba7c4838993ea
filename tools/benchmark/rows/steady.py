"""A mount over time: overwritten without end, and left alone."""

import time

from .. import mounts
from ..bench import Bench
from ..image import disk_bytes
from ..model import Measure, Row, Target
from ..process import Failure, figures, finish, started

# Only a log file with no live record is due, and random overwriting leaves none.
NO_COMPACTION = "compaction_threshold=1"


def compactor(bench: Bench) -> None:
    files = max(bench.scaled(50_000), 2000)
    for name in bench.turns("sifs", "no Compactor"):
        options = "" if name == "sifs" else NO_COMPACTION
        with bench.image.scratch() as home:
            store = home / "store"
            bench.measure("fileset", store, "fill", "-n", files, "-l", options)
            bench.measure("fileset", store, "overwrite", "-n", files, "-c", files, "-l", options)
            bench.image.sync()
            with mounts.sifs(bench, store, options) as mount:
                churn = [mount.path, "churn", "-n", files, "-c", files, "-r", 1]
                with started(bench.program("fileset"), *churn) as writer:
                    peak_bytes = 0
                    end = time.monotonic() + bench.seconds(5)
                    while time.monotonic() < end:
                        peak_bytes = max(peak_bytes, disk_bytes(store))
                        time.sleep(0.1)
                    latencies = figures(finish(writer))
                stats = mount.stats()
        copied = stats["compaction_copied_bytes"]
        if not bench.quick and bool(copied) != (name == "sifs"):
            raise Failure(f"the Compactor copied {copied} bytes in the turn of {name}")
        bench.record(name, p99=latencies["p99_us"], rate=latencies["rate"])
        if name == "sifs":
            bench.record(name, disk=peak_bytes / 1e6)
            bench.record("live data", disk=stats["live_bytes"] / 1e6)


def idle(bench: Bench) -> None:
    with mounts.sifs(bench, bench.image.path / "store") as mount:
        bench.measure("smallfiles", mount.path, "create,read,overwrite", "-n", bench.scaled(5000))
        time.sleep(2)
        bench.image.sync()
        for name in bench.turns("sifs"):
            cpu_ns, written = mount.cpu_ns(), bench.image.written_bytes()
            time.sleep(bench.seconds(3))
            bench.image.sync()
            bench.record(
                name,
                cpu=(mount.cpu_ns() - cpu_ns) / 1000,
                written=bench.image.written_bytes() - written,
            )


ROWS = [
    Row(
        "compactor",
        "steady overwriting",
        compactor,
        [
            Measure("p99", "p99 latency", "µs", {"no Compactor": Target("≤", 3)}),
            Measure("rate", "overwrite", "files/s", {"no Compactor": None}),
            Measure("disk", "peak disk use", "MB", {"live data": Target("≤", 2.5)}),
        ],
    ),
    Row(
        "idle",
        "an idle mount, for 3 s",
        idle,
        [
            Measure("cpu", "CPU time", "µs", target=Target("≤", 0)),
            Measure("written", "disk writes", "bytes", target=Target("≤", 0)),
        ],
    ),
]
