"""Large files, and writes in place."""

import contextlib
import random
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path

from .. import mounts
from ..bench import Bench
from ..model import MIB, Measure, Row, Target

PAGE_BYTES = 4096
APPEND_BYTES = 100

# Works on a file, and returns the operations a second and the bytes that it wrote.
Workload = Callable[[Bench, Path], tuple[float, int]]


def large(bench: Bench) -> None:
    size = [bench.scaled(2048), MIB]
    for name in bench.turns("sifs", "ext4", "bindfs"):
        with bench.image.scratch() as home:
            for mode in ("append", "read"):
                bench.image.drop_caches()
                with mounts.peer(bench, name, home) as path:
                    rate = bench.measure("onefile", path / "file", mode, *size)["rate"]
                    bench.record(name, **{mode: rate})


def scatter(bench: Bench, file: Path) -> tuple[float, int]:
    count = bench.scaled(20_000)
    return bench.measure("onefile", file, "scatter", count, PAGE_BYTES)["rate"], count * PAGE_BYTES


def append(bench: Bench, file: Path) -> tuple[float, int]:
    count = bench.scaled(20_000)
    rate = bench.measure("onefile", file, "append", count, APPEND_BYTES)["rate"]
    return rate, count * APPEND_BYTES


def bytes_written_by_us() -> int:
    fields = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(fields["wchar"])


def commit(bench: Bench, file: Path) -> tuple[float, int]:
    count = bench.scaled(400)
    source = random.Random(1)
    before = bytes_written_by_us()
    with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.execute("CREATE TABLE rows (value BLOB)")
        began = time.monotonic()
        for _ in range(count):
            database.execute("INSERT INTO rows VALUES (?)", [source.randbytes(APPEND_BYTES)])
        rate = count / (time.monotonic() - began)
    return rate, bytes_written_by_us() - before


WORKLOADS: dict[str, Workload] = {"scatter": scatter, "append": append, "commit": commit}


def in_place(bench: Bench) -> None:
    def prepare(path: Path) -> None:
        bench.measure("onefile", path / "scatter", "append", bench.scaled(128), MIB)

    for name in bench.turns("sifs", "bindfs", "ext4"):
        with bench.image.scratch() as home:
            if name != "sifs":
                with mounts.peer(bench, name, home) as path:
                    prepare(path)
                    for key, workload in WORKLOADS.items():
                        bench.record(name, **{key: workload(bench, path / key)[0]})
                continue
            with mounts.sifs(bench, home / "store") as mount:
                prepare(mount.path)
                for key, workload in WORKLOADS.items():
                    before = mount.stats()["appended_bytes"]
                    rate, written = workload(bench, mount.path / key)
                    logged = mount.stats()["appended_bytes"] - before
                    bench.record(name, **{key: rate, f"{key}_logged": logged / written})


def in_place_measures(key: str, title: str, unit: str) -> list[Measure]:
    return [
        Measure(key, title, unit, {"bindfs": Target("≥", 0.7), "ext4": None}),
        Measure(f"{key}_logged", f"{title}: logged for each byte written", "bytes"),
    ]


LARGE_PEERS: dict[str, Target | None] = {"ext4": Target("≥", 0.7), "bindfs": Target(">", 1)}

ROWS = [
    Row(
        "large",
        "a 2 GiB file",
        large,
        [
            Measure("append", "write and fsync", "MiB/s", LARGE_PEERS),
            Measure("read", "cold read", "MiB/s", LARGE_PEERS),
        ],
    ),
    Row(
        "in-place",
        "writes within a file",
        in_place,
        [
            *in_place_measures("scatter", "4 KiB random writes", "writes/s"),
            *in_place_measures("append", "100-byte appends", "writes/s"),
            *in_place_measures("commit", "SQLite commits", "commits/s"),
        ],
    ),
]
