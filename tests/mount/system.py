"""System calls that Python lacks, and processes and disks for tests to use."""

import contextlib
import ctypes
import os
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import checked, libc

AT_FDCWD = -100
RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 0x01, 0x02, 0x08, 0x10


def rename(old: Path, new: Path, flags: int) -> None:
    checked(libc.renameat2(AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags))


def fallocate(descriptor: int, mode: int, offset: int, length: int) -> None:
    checked(libc.fallocate64(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


class _Entry(ctypes.Structure):
    _fields_ = [
        ("ino", ctypes.c_uint64),
        ("offset", ctypes.c_int64),
        ("length", ctypes.c_ushort),
        ("type", ctypes.c_ubyte),
        ("name", ctypes.c_char * 256),
    ]


libc.opendir.restype = ctypes.c_void_p
libc.readdir64.restype = ctypes.POINTER(_Entry)
libc.telldir.restype = ctypes.c_long


class Directory:
    """A directory stream of the C library. Iterating gives names, with "." and ".."."""

    def __init__(self, path: Path):
        self._stream = ctypes.c_void_p(libc.opendir(bytes(path)))
        checked(0 if self._stream else -1)
        self.ino = self.type = 0  # of the last entry read

    def __enter__(self) -> "Directory":
        return self

    def __exit__(self, *_: object) -> None:
        libc.closedir(self._stream)

    def __iter__(self) -> "Directory":
        return self

    def __next__(self) -> str:
        ctypes.set_errno(0)
        entry = libc.readdir64(self._stream)
        if not entry:
            checked(-ctypes.get_errno())
            raise StopIteration
        self.ino, self.type = entry.contents.ino, entry.contents.type
        return os.fsdecode(entry.contents.name)

    def tell(self) -> int:
        return libc.telldir(self._stream)

    def seek(self, position: int) -> None:
        libc.seekdir(self._stream, ctypes.c_long(position))

    def rewind(self) -> None:
        libc.rewinddir(self._stream)


class Child:
    """Runs a function in a forked process, as another user if `uid` is given."""

    def __init__(self, function: Callable, *arguments: object, uid: int | None = None):
        self.pid = os.fork()
        if self.pid != 0:
            return
        try:
            if uid is not None:
                os.setgroups([])
                os.setgid(uid)
                os.setuid(uid)
            function(*arguments)
        except BaseException:
            traceback.print_exc()
            sys.stderr.flush()
            os._exit(1)
        os._exit(0)

    def join(self) -> None:
        status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        if status != 0:
            raise AssertionError(f"a child process ended with status {status}")


def join(children: list[Child]) -> None:
    for child in children:
        child.join()


def make_ext4(image: Path, size: int) -> None:
    """With no blocks set aside for root, so that it fills alike for everyone."""
    with image.open("wb") as file:
        file.truncate(size)
    subprocess.run(["mkfs.ext4", "-q", "-b", "4096", "-m", "0", image], check=True)


def mount_image(image: Path, point: Path, options: str = "defaults") -> Path:
    point.mkdir()
    subprocess.run(["mount", "-o", f"loop,{options}", image, point], check=True)
    return point


@contextlib.contextmanager
def loop_device(file: Path) -> Iterator[str]:
    """Holds it open. It is detached at its last close, so a test that dies leaves none behind."""
    device = subprocess.check_output(["losetup", "--find", "--show", file], text=True).strip()
    with open(device, "rb"):
        subprocess.run(["losetup", "--detach", device], check=True)
        yield device


def peak_memory(pid: int) -> int:
    """The most resident memory that a process has had, in bytes."""
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
