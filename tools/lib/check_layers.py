"""Checks that each named file includes only its own layer and those before it, and that FUSE's
headers stay inside src/fuse."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = ["base", "cache", "log", "index", "store", "fs", "archive", "api", "fuse", "cli"]
SOURCE = Path("src")
INCLUDE = re.compile(r'^\s*#\s*include\s*(["<])([^">]+)[">]', re.MULTILINE)
FUSE_HEADER = re.compile(r"(fuse3/|linux/)?fuse\w*\.h")


def sees_fuse(file: Path, seen: set[Path]) -> bool:
    """Whether the file includes a header of FUSE, itself or through ours."""
    seen.add(file)
    for bracket, name in INCLUDE.findall(file.read_text()):
        header = SOURCE / name
        if bracket == "<" and FUSE_HEADER.fullmatch(name):
            return True
        if header.is_file() and header not in seen and sees_fuse(header, seen):
            return True
    return False


def problems(file: Path) -> Iterator[str]:
    if file.parts[0] == "include":
        allowed = []
    elif file.parts[0] != "src":
        return
    elif file.parts[1] in LAYERS:
        allowed = LAYERS[: LAYERS.index(file.parts[1]) + 1]
    else:
        yield "is in no layer"
        return

    for bracket, name in INCLUDE.findall(file.read_text()):
        layer = name.split("/")[0]
        if layer == "sifs":
            if allowed and "api" not in allowed:
                yield f"includes {name}, which belongs to the later layer api"
        elif (bracket == '"' or (SOURCE / name).is_file()) and layer not in allowed:
            yield f"includes {name}, which is not in one of the layers {', '.join(allowed)}"
    if file.parts[1] != "fuse" and sees_fuse(file, set()):
        yield "sees FUSE's headers, which only src/fuse may"


def main() -> int:
    lines = [f"{name}: {problem}" for name in sys.argv[1:] for problem in problems(Path(name))]
    for line in lines:
        print(line, file=sys.stderr)
    return 1 if lines else 0


if __name__ == "__main__":
    sys.exit(main())
