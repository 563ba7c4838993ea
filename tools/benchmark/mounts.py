"""Mounts sifs and its peers. Each daemon stays in the foreground, as the benchmark's child."""

import contextlib
import json
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .bench import Bench
from .image import make_ext4
from .model import Memory
from .process import TIME_LIMIT_S, Failure, Process, Word, finish, name_of, run, started

POLL_S = 0.002


@contextlib.contextmanager
def daemon(point: Path, *command: Word, **environment: str) -> Iterator[Process]:
    """Yields once the daemon answers at `point`, and afterwards kills it if it still runs."""
    point.mkdir(exist_ok=True)
    deadline = time.monotonic() + TIME_LIMIT_S
    try:
        with started(*command, **environment) as process:
            while not point.is_mount():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise Failure(f"{name_of(process)} did not mount")
                time.sleep(POLL_S)
            yield process
    finally:
        if f"/{point.parent.name}/{point.name} " in Path("/proc/self/mounts").read_text():
            run("umount", "--lazy", point)


class Sifs:
    """A mounted store. Its daemon's peak memory goes into the row's results."""

    def __init__(self, bench: Bench, path: Path, process: Process) -> None:
        self.path = path
        self._bench = bench
        self._process = process
        self._peak_bytes = 0
        self._inodes = 0

    def stats(self) -> dict[str, Any]:
        """Call it before deleting files too, so that the inodes held by then are counted."""
        stats: dict[str, Any] = json.loads(run(self._bench.sifs, "stats", self.path, "--json"))
        self._inodes = max(self._inodes, stats["referenced_inodes"])
        return stats

    def requests(self) -> int:
        """How many the kernel has sent."""
        return sum(operation["count"] for operation in self.stats()["operations"].values())

    def _figure(self, file: str, name: str) -> int:
        """0 once the daemon is ending."""
        text = Path(f"/proc/{self._process.pid}/{file}").read_text()
        found = re.search(rf"^{name}:\s*(\d+)", text, re.MULTILINE)
        return int(found[1]) if found else 0

    def read_bytes(self) -> int:
        return self._figure("io", "rchar")

    def cpu_ns(self) -> int:
        # As clock_getcpuclockid(3) makes it. The ticks in /proc would hide brief wake-ups.
        return time.clock_gettime_ns(~self._process.pid << 3 | 2)

    def _note_peak(self) -> None:
        self._peak_bytes = max(self._peak_bytes, self._figure("status", "VmHWM") * 1024)

    def stop(self, kill: bool) -> None:
        self.stats()
        self._note_peak()
        if not kill:
            with started(self._bench.sifs, "unmount", self.path) as unmount:
                deadline = time.monotonic() + TIME_LIMIT_S
                while unmount.poll() is None and time.monotonic() < deadline:
                    self._note_peak()
                    time.sleep(POLL_S)
                finish(unmount)
            finish(self._process)
        self._bench.memory.append(Memory(self._peak_bytes, self._inodes))


@contextlib.contextmanager
def sifs(
    bench: Bench, store: Path, options: str = "", kill: bool = False, **environment: str
) -> Iterator[Sifs]:
    """Mounts a store. At the end it is stopped cleanly, or else with `kill` by SIGKILL."""
    point = store.with_suffix(".mount")
    flags = ["-o", options] if options else []
    with daemon(point, bench.sifs, "mount", "-f", store, point, *flags, **environment) as process:
        mount = Sifs(bench, point, process)
        yield mount
        mount.stop(kill)


@contextlib.contextmanager
def peer(bench: Bench, name: str, home: Path) -> Iterator[Path]:
    """The named filesystem with its default options. Its files last for as long as `home` does."""
    point, data = home / "mount", home / "data"
    if name == "sifs":
        with sifs(bench, data) as mount:
            yield mount.path
        return
    if name == "fuse2fs":
        make_ext4(data, 256 << 20)
    else:
        data.mkdir(exist_ok=True)
    if name == "ext4":
        yield data
        return
    commands: dict[str, list[Word]] = {
        "floorfs": [bench.program("floorfs"), point],
        "bindfs": ["bindfs", "-f", data, point],
        # It would remark on every mount that it does not use the journal.
        "fuse2fs": ["sh", "-c", 'exec fuse2fs "$0" "$1" -f 2>&1', data, point],
    }
    with daemon(point, *commands[name], FLOOR="foreground") as process:
        yield point
        run("umount", point)
        finish(process)
