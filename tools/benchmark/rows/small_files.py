"""Small files through the mount."""

from functools import partial

from .. import mounts
from ..bench import Bench
from ..image import disk_bytes
from ..model import Measure, Row, Target
from ..process import Failure, run, seconds_to_run

PHASES = {
    "create": "create",
    "stat": "stat",
    "read": "first read",
    "overwrite": "overwrite",
    "delete": "delete",
}


def each_operation(bench: Bench, clients: int) -> None:
    for name in bench.turns("sifs", "floorfs", "bindfs", "fuse2fs", "ext4"):
        files = bench.scaled(1000 if name == "fuse2fs" else 10_000)
        flags = ["-n", files, "-t", clients]
        with bench.image.scratch() as home:
            if name != "sifs":
                with mounts.peer(bench, name, home) as path:
                    for phase in PHASES:
                        bench.record(name, **bench.measure("smallfiles", path, phase, *flags))
                continue
            with mounts.sifs(bench, home / "store") as mount:
                for phase in PHASES:
                    before = mount.requests()
                    bench.record(name, **bench.measure("smallfiles", mount.path, phase, *flags))
                    if mount.requests() - before < files:
                        raise Failure(f"the kernel answered {phase} without asking sifs")


def durable(bench: Bench) -> None:
    for key, clients, files in (("one", 1, 2000), ("many", 16, 10_000)):
        flags = ["-n", bench.scaled(files), "-t", clients]
        for name in bench.turns("sifs", "ext4"):
            with bench.image.scratch() as home:
                if name == "sifs":
                    with mounts.sifs(bench, home / "store", "sync_writes") as mount:
                        rates = bench.measure("smallfiles", mount.path, "create", *flags)
                else:
                    rates = bench.measure("smallfiles", home, "create", "-f", *flags)
            bench.record(name, **{key: rates["create"]})


def cold(bench: Bench) -> None:
    files = bench.scaled(100_000)
    homes = {name: bench.image.path / name for name in ("sifs", "ext4")}
    for name, home in homes.items():
        home.mkdir()
        with mounts.peer(bench, name, home) as path:
            bench.measure("fileset", path, "fill", "-n", files)
    for name in bench.turns(*homes):
        bench.image.drop_caches()
        with mounts.peer(bench, name, homes[name]) as path:
            bench.record(name, read=bench.measure("fileset", path, "scan", "-n", files)["rate"])
        bench.image.drop_caches()
        with mounts.peer(bench, name, homes[name]) as path:
            seconds = seconds_to_run("env", "LC_ALL=C", "ls", "-l", path / "d0")
            bench.record(name, list=files / seconds)


def disk(bench: Bench) -> None:
    files = bench.scaled(100_000)
    for name in ("sifs", "ext4"):
        home = bench.image.path / name
        home.mkdir()
        with mounts.peer(bench, name, home) as path:
            run(bench.program("smallfiles"), path, "create", "-n", files, "-s", 200)
        bench.image.sync()
        bench.record(name, disk=disk_bytes(home / "data") / files)


def activity(bench: Bench) -> None:
    for name in bench.turns("sifs", "activity off", times=3):
        setting = "on" if name == "sifs" else "off"
        with (
            bench.image.scratch() as home,
            mounts.sifs(bench, home / "store", SIFS_ACTIVITY=setting) as mount,
        ):
            rates = bench.measure("smallfiles", mount.path, "create", "-n", bench.scaled(10_000))
            bench.record(name, **rates)


PEERS = {
    "floorfs": Target("≥", 0.9),
    "bindfs": Target(">", 1),
    "fuse2fs": Target(">", 1),
    "ext4": None,
}
OPERATIONS = [Measure(phase, title, "files/s", PEERS) for phase, title in PHASES.items()]

ROWS = [
    Row("small-1", "1 KiB files, 1 client", partial(each_operation, clients=1), OPERATIONS),
    Row("small-8", "1 KiB files, 8 clients", partial(each_operation, clients=8), OPERATIONS),
    Row(
        "durable",
        "sync_writes, beside an fsync for each file",
        durable,
        [
            Measure("one", "create, 1 client", "files/s", {"ext4": Target("≥", 2)}),
            Measure("many", "create, 16 clients", "files/s", {"ext4": Target("≥", 1.1)}),
        ],
    ),
    Row(
        "cold",
        "100,000 files, caches dropped",
        cold,
        [
            Measure("read", "read in creation order", "files/s", {"ext4": Target("≥", 1)}),
            Measure("list", "ls -l", "files/s", {"ext4": Target("≥", 0.5)}),
        ],
    ),
    Row(
        "disk",
        "200-byte files, after a clean stop",
        disk,
        [Measure("disk", "disk for each file", "bytes", {"ext4": None}, Target("≤", 450))],
    ),
    Row(
        "activity",
        "the cost of recording activity",
        activity,
        [Measure("create", "create", "files/s", {"activity off": Target("≥", 0.97)})],
    ),
]
