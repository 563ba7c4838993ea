"""The engine and libsifs, beside RocksDB and LMDB."""

from ..bench import Bench
from ..model import Measure, Row, Target

PHASES = {
    "put": ("put", 1.5),
    "get": ("random get", 2),
    "synced_put": ("synced put, 16 threads", 1.2),
}


def engine(bench: Bench) -> None:
    for name in bench.turns("sifs", "libsifs", "RocksDB", "LMDB"):
        # LMDB has one writer at a time, so its threads share no syncs.
        counts = [1_000_000, 200_000, 2000 if name == "LMDB" else 20_000]
        with bench.image.scratch() as home:
            rates = bench.measure("engines", name, home, *map(bench.scaled, counts))
        if name == "libsifs":
            bench.record("sifs", **{f"library_{key}": rate for key, rate in rates.items()})
        else:
            bench.record(name, **rates)


MEASURES = [
    Measure(key, f"engine: {title}", "entries/s", {"RocksDB": Target("≥", bound), "LMDB": None})
    for key, (title, bound) in PHASES.items()
] + [
    Measure(f"library_{key}", f"libsifs: {title}", "entries/s", {"RocksDB": None}, None, key)
    for key, (title, _) in PHASES.items()
]

ROWS = [Row("engine", "a million entries, without a mount", engine, MEASURES)]
