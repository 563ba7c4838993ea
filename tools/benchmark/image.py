"""The journalled ext4 loop image on which everything is measured.

Its file has no name and its loop device detaches at the last close, so it leaves nothing behind.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .process import run

SIZE_BYTES = 32 << 30


def make_ext4(file: Path, size_bytes: int) -> None:
    """Initialises all of it now, so that the kernel has nothing to do in the background."""
    eager = "lazy_itable_init=0,lazy_journal_init=0"
    with file.open("ab") as opened:
        opened.truncate(size_bytes)
    run("mkfs.ext4", "-q", "-F", "-b", 4096, "-O", "has_journal", "-E", eager, file)


def warm(directory: Path) -> None:
    """Reads the files of a directory into the page cache."""
    buffer = bytearray(1 << 20)
    for file in directory.iterdir():
        with file.open("rb", buffering=0) as opened:
            while opened.readinto(buffer):
                pass


def disk_bytes(directory: Path) -> int:
    """The blocks in use below a directory, in which files may come and go meanwhile."""
    total = directory.stat().st_blocks * 512
    for entry in os.scandir(directory):
        with contextlib.suppress(FileNotFoundError):
            total += disk_bytes(Path(entry)) if entry.is_dir() else entry.stat().st_blocks * 512
    return total


class Image:
    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        """Makes and mounts an image, which lasts until `cleanup` is closed."""
        place = os.environ.get("TMPDIR") or "/var/tmp"
        self.path = Path(tempfile.mkdtemp(prefix="sifs-bench.", dir=place)).resolve()
        cleanup.callback(self.path.rmdir)
        self._backing = cleanup.enter_context(tempfile.TemporaryFile(dir=place)).fileno()
        file = Path(f"/proc/{os.getpid()}/fd/{self._backing}")
        make_ext4(file, SIZE_BYTES)
        self._device = Path(run("losetup", "--find", "--show", file).strip())
        try:
            self._held = cleanup.enter_context(self._device.open("rb")).fileno()
        finally:
            run("losetup", "--detach", self._device)
        cleanup.callback(self._release)
        run("mount", self._device, self.path)

    def _release(self) -> None:
        if self.path.is_mount():
            run("umount", "--lazy", self.path)

    def sync(self) -> None:
        """Writes out what earlier work has left, so that later work does not pay for it."""
        run("sync", "--file-system", self.path)
        os.fsync(self._backing)

    def drop_caches(self) -> None:
        """Drops the pages, inodes and names of the image, and the pages of its device and its file.
        Nothing may be mounted on it. Programs stay cached, and no other filesystem is touched."""
        run("umount", self.path)
        for fd in (self._held, self._backing):
            os.fsync(fd)
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        run("mount", self._device, self.path)

    def written_bytes(self) -> int:
        fields = Path("/sys/block", self._device.name, "stat").read_text().split()
        return int(fields[6]) * 512

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty directory for one turn, on an image that is at rest."""
        directory = Path(tempfile.mkdtemp(dir=self.path))
        self.sync()
        yield directory
        shutil.rmtree(directory)
