"""A store of a million files, which these rows share, and one of ten million."""

import time
from dataclasses import dataclass
from pathlib import Path

from .. import mounts
from ..bench import Bench
from ..image import disk_bytes, warm
from ..model import Measure, Row, Target
from ..process import Word, figures, finish, run, seconds_to_run, started

FILES_IN_A_DIRECTORY = 1000


@dataclass(frozen=True)
class FileSet:
    store: Path
    files: int

    @property
    def flags(self) -> list[Word]:
        return ["-n", self.files, "-d", max(self.files // FILES_IN_A_DIRECTORY, 1)]


def file_set(bench: Bench, millions: int) -> FileSet:
    """Fills the store through libsifs, unless an earlier row has."""
    made = FileSet(bench.image.path / f"{millions}-million", bench.scaled(millions * 1_000_000))
    if not made.store.exists():
        bench.measure("fileset", made.store, "fill", *made.flags, "-l", "")
        bench.image.sync()
    return made


def crash(bench: Bench, files: FileSet) -> None:
    """Kills a daemon that has written, so that the next must rebuild the index."""
    with mounts.sifs(bench, files.store, kill=True) as mount:
        bench.measure("fileset", mount.path, "overwrite", *files.flags, "-c", 100)


def remount(bench: Bench, files: FileSet) -> tuple[float, int]:
    """Returns the seconds until a file has been read, and the bytes that the daemon read by then."""
    began = time.monotonic()
    with mounts.sifs(bench, files.store) as mount:
        bench.measure("fileset", mount.path, "read", *files.flags)
        return time.monotonic() - began, mount.read_bytes()


def mount_times(bench: Bench) -> None:
    files = file_set(bench, 1)
    for name in bench.turns("sifs"):
        bench.image.drop_caches()
        bench.record(name, clean=remount(bench, files)[0])
        crash(bench, files)
        bench.image.drop_caches()
        seconds, read_bytes = remount(bench, files)
        bench.record(name, killed=seconds, read=read_bytes / 1e6)
        bench.record("the whole log", read=disk_bytes(files.store / "data") / 1e6)


def snapshot(bench: Bench) -> None:
    files = file_set(bench, 1)
    with mounts.sifs(bench, files.store) as mount:
        for number, name in enumerate(bench.turns("sifs", "no snapshot")):
            churn = [mount.path, "churn", *files.flags, "-c", 100_000, "-r", number]
            with bench.image.scratch() as home, started(bench.program("fileset"), *churn) as writer:
                time.sleep(0.75)
                if name == "sifs":
                    seconds = seconds_to_run(bench.sifs, "snapshot", mount.path, home / "copy")
                    bench.record(name, snapshot=seconds)
                time.sleep(0.25)
                bench.record(name, pause=figures(finish(writer))["longest_us"] / 1000)


def backup(bench: Bench) -> None:
    files = file_set(bench, 1)
    tree = bench.image.path / "tree"
    tree.mkdir()
    bench.measure("fileset", tree, "fill", *files.flags)
    for number, name in enumerate(bench.turns("sifs", "tar -c")):
        with bench.image.scratch() as home:
            archive = home / "archive"
            bench.image.drop_caches()
            if name != "sifs":
                seconds = seconds_to_run("tar", "-cf", archive, "-C", tree, ".")
                bench.record(name, full=files.files / (seconds + seconds_to_run("sync", archive)))
                continue
            with mounts.sifs(bench, files.store) as mount:
                seconds = seconds_to_run(bench.sifs, "backup", mount.path, archive)
                full_bytes = archive.stat().st_size
                changes = ["-c", files.files // 100, "-r", number]
                bench.measure("fileset", mount.path, "overwrite", *files.flags, *changes)
                run(bench.sifs, "backup", mount.path, archive)
            added = 100 * (archive.stat().st_size / full_bytes - 1)
            bench.record(name, full=files.files / seconds, added=added)


def scale(bench: Bench) -> None:
    sets = {"sifs": file_set(bench, 10), "1 million": file_set(bench, 1)}
    for number, name in enumerate(bench.turns(*sets)):
        files = sets[name]
        share = [*files.flags, "-c", bench.scaled(20_000), "-r", number]
        bench.image.drop_caches()
        with mounts.sifs(bench, files.store) as mount:
            bench.record(name, cold=bench.measure("fileset", mount.path, "read", *share)["rate"])
        # Those records are now in the page cache. The whole of the larger log need not stay there.
        warm(files.store / "index")
        with mounts.sifs(bench, files.store) as mount:
            for mode in ("read", "add"):
                rate = bench.measure("fileset", mount.path, mode, *share)["rate"]
                bench.record(name, **{mode: rate})
    for name in bench.turns(*sets):
        crash(bench, sets[name])
        bench.image.drop_caches()
        bench.record(name, rebuild=remount(bench, sets[name])[0])


ROWS = [
    Row(
        "mount",
        "mounting a million files, cold",
        mount_times,
        [
            Measure("clean", "after a clean stop", "s", target=Target("<", 0.2)),
            Measure("killed", "after a kill", "s", target=Target("<", 3)),
            Measure("read", "read after a kill", "MB", {"the whole log": None}),
        ],
        shares_image=True,
    ),
    Row(
        "snapshot",
        "a snapshot of a million files in use",
        snapshot,
        [
            Measure("snapshot", "snapshot", "s", target=Target("<", 1)),
            Measure("pause", "a writer's longest wait", "ms", {"no snapshot": None}),
        ],
        shares_image=True,
    ),
    Row(
        "backup",
        "backups of a million files",
        backup,
        [
            Measure("full", "full backup, cold", "files/s", {"tar -c": Target("≥", 5)}),
            Measure("added", "added after 1% of the files change", "%", target=Target("<", 5)),
        ],
        shares_image=True,
    ),
    Row(
        "scale",
        "ten million files",
        scale,
        [
            Measure("add", "create", "files/s", {"1 million": Target("≥", 0.6)}),
            Measure("read", "random read", "files/s", {"1 million": Target("≥", 0.6)}),
            Measure("cold", "random read, cold", "files/s", {"1 million": None}),
            Measure("rebuild", "rebuild, cold", "s", {"1 million": Target("≤", 12)}),
        ],
        shares_image=True,
    ),
]
