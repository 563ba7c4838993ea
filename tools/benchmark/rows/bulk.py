"""Loading a tar file."""

import os
import tempfile
from pathlib import Path

from ..bench import Bench
from ..model import Measure, Row, Target
from ..process import run, seconds_to_run


def import_tar(bench: Bench) -> None:
    files = bench.scaled(200_000)
    tree, archive = bench.image.path / "tree", bench.image.path / "tree.tar"
    tree.mkdir()
    bench.measure("fileset", tree, "fill", "-n", files, "-d", bench.scaled(200))
    run("tar", "-cf", archive, "-C", tree, ".")
    for name in bench.turns("sifs", "tar -x"):
        # Deleting the files would take as long as making them, so that waits for need.
        home = Path(tempfile.mkdtemp(dir=bench.image.path))
        bench.image.sync()
        if name == "sifs":
            seconds = seconds_to_run(bench.sifs, "import", home, archive)
        else:
            seconds = seconds_to_run("tar", "-xf", archive, "-C", home)
        seconds += seconds_to_run("sync", "--file-system", home)
        bench.record(name, load=files / seconds)
        if os.statvfs(home).f_ffree < 2 * files:
            run("rm", "-r", home)


ROWS = [
    Row(
        "import",
        "a tar file of 200,000 files",
        import_tar,
        [Measure("load", "import and sync", "files/s", {"tar -x": Target("≥", 2)})],
    )
]
