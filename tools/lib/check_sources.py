"""Runs clang-tidy, which includes clang's warnings, on the named C files, and gcc on those in src.

Usage: check_sources.py BUILD_DIRECTORY FILE...

Headers are checked through the sources that include them. For a source that the build does not
compile, clang-tidy borrows the flags of its nearest neighbour.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SUPPRESSED_COUNT = re.compile(r"^\d+ warnings? .*generated\.\n", re.MULTILINE)


def compile_flags(build: Path) -> dict[Path, list[str]]:
    """Each source's flags, without the compiler and its outputs."""
    flags = {}
    for entry in json.loads((build / "compile_commands.json").read_text()):
        words = shlex.split(entry["command"])
        first = next(at for at, word in enumerate(words) if word.startswith("-"))
        flags[(build / entry["file"]).resolve()] = words[first : words.index("-MD")]
    return flags


def passes(command: list[str], directory: Path) -> bool:
    result = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    if result.returncode != 0:
        sys.stderr.write(result.stdout + SUPPRESSED_COUNT.sub("", result.stderr))
    return result.returncode == 0


def main() -> int:
    build = Path(sys.argv[1]).resolve()
    flags = compile_flags(build)
    sources = [Path(name).resolve() for name in sys.argv[2:] if name.endswith(".c")]
    sources.sort(key=lambda source: source.stat().st_size, reverse=True)

    commands = [
        ["clang-tidy", "--quiet", "--extra-arg=-Wno-error", "-p", ".", str(source)]
        for source in sources
    ]
    commands += [
        ["gcc", *flags[source], "-g0", "-S", "-o", os.devnull, str(source)]
        for source in sources
        if source in flags and source.is_relative_to(build.parent / "src")
    ]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        results = list(pool.map(lambda command: passes(command, build), commands))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
