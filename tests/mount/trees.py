"""Content that can be checked without a copy, and trees described so that they can be compared."""

import hashlib
import os
import random
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def content(name: str, version: int, size: int) -> bytes:
    """A line that gives the version and size, and `size` incompressible bytes."""
    return f"{version} {size}\n".encode() + random.Random(f"{name} {version}").randbytes(size)


def version_of(name: str, data: bytes) -> int:
    """Fails unless the data is exactly one version of that name's content."""
    words = data[:40].partition(b"\n")[0].split()
    if len(words) == 2 and all(word.isdigit() for word in words):
        if data == content(name, int(words[0]), int(words[1])):
            return int(words[0])
    raise AssertionError(f"{name} is torn: {len(data)} bytes that begin {data[:40]!r}")


def walk(path: Path) -> Iterator[Path]:
    yield path
    if stat.S_ISDIR(path.lstat().st_mode):
        for child in sorted(path.iterdir()):
            yield from walk(child)


def describe(root: Path, exact: bool = False) -> dict[str, dict[str, Any]]:
    """What any filesystem should agree on. With `exact`, also what one should keep for itself."""
    found = {}
    first_names: dict[int, str] = {}
    for path in walk(root):
        name = str(path.relative_to(root))
        status = path.lstat()
        entry = found[name] = {
            "mode": stat.filemode(status.st_mode),
            "owner": (status.st_uid, status.st_gid),
            "links": status.st_nlink,
            "same as": first_names.setdefault(status.st_ino, name),
            "device": status.st_rdev,
            "attributes": {
                key: os.getxattr(path, key, follow_symlinks=False)
                for key in os.listxattr(path, follow_symlinks=False)
                if key.startswith(("user.", "trusted."))
            },
        }
        if stat.S_ISREG(status.st_mode):
            entry["content"] = (status.st_size, hashlib.sha1(path.read_bytes()).hexdigest())
        elif stat.S_ISLNK(status.st_mode):
            entry["target"] = (status.st_size, os.readlink(path))
        if exact:
            entry["inode"] = status.st_ino
            entry["blocks"] = status.st_blocks
            entry["times"] = (status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns)
    return found


def assert_same(left: dict[str, Any], right: dict[str, Any]) -> None:
    """Compares two descriptions, and shows the first few differences."""
    names = [
        name for name in sorted(left.keys() | right.keys()) if left.get(name) != right.get(name)
    ]
    if names:
        shown = (f"{name!r}:\n  {left.get(name)}\n  {right.get(name)}" for name in names[:5])
        raise AssertionError(f"{len(names)} entries differ:\n" + "\n".join(shown))
