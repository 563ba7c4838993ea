"""The latest samples of each row, kept in the build directory."""

import json
import os
import platform
import re
import subprocess
from dataclasses import asdict, dataclass
from pathlib import Path

from .model import Memory, Samples

FILE_NAME = "results.json"


@dataclass(frozen=True)
class Result:
    setup: str
    runs: int
    samples: Samples
    memory: list[Memory]


def package_version(package: str) -> str:
    query = ["dpkg-query", "--show", "--showformat=${source:Upstream-Version}", package]
    try:
        return subprocess.run(query, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return "of unknown version"


def describe_setup() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    processor = model[1] if model else platform.machine()
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    packages = {
        "libfuse": "libfuse3-dev",
        "bindfs": "bindfs",
        "fuse2fs": "fuse2fs",
        "RocksDB": "librocksdb-dev",
        "LMDB": "liblmdb-dev",
    }
    versions = ", ".join(f"{name} {package_version(package)}" for name, package in packages.items())
    return (
        f"{len(os.sched_getaffinity(0))} cores of {processor}, {memory_gib:.0f} GiB of memory, "
        f"Linux {platform.release().split('-')[0]}; {versions}"
    )


def load(build: Path) -> dict[str, Result]:
    file = build / FILE_NAME
    kept = json.loads(file.read_text()) if file.exists() else {}
    return {
        name: Result(**fields | {"memory": [Memory(*pair) for pair in fields["memory"]]})
        for name, fields in kept.items()
    }


def keep(build: Path, row_name: str, result: Result) -> None:
    kept = load(build) | {row_name: result}
    draft = build / f"{FILE_NAME}.new"
    draft.write_text(json.dumps({name: asdict(each) for name, each in kept.items()}, indent=1))
    draft.replace(build / FILE_NAME)
