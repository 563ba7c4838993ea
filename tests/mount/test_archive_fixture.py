"""An archive of format 1, which every later version must restore and add to.

It has compressed and plain blocks, an index block, a log file of several pieces, and files that
generations share. `test_archive_fixture.py --make PATH` makes one like it with the program as it is
now: do that for a new format, and keep the old fixture.
"""

import hashlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import harness

FIXTURE = harness.ROOT / "tests" / "fixtures" / "format-1.archive"
GENERATIONS = 34


def files_of(generation):
    files = {"number": str(generation).encode()}
    if generation <= 2:
        files["text/large"] = b"the same line again\n" * 15_000
    if generation >= 2:
        files["noise"] = hashlib.shake_128(b"noise").digest(3000)
    return files


def make(archive):
    def sifs(*words, value=b""):
        subprocess.run([harness.SIFS, *words, "-o", "compress=none"], input=value, check=True)

    with tempfile.TemporaryDirectory(prefix="sifs-fixture-") as store:
        before = {}
        for generation in range(1, GENERATIONS + 1):
            files = files_of(generation)
            for key, value in sorted(files.items() - before.items()):
                sifs("put", store, key, value=value)
            for key in before.keys() - files.keys():
                sifs("rm", store, key)
                sifs("compact", store)
            sifs("backup", store, archive)
            before = files


class Fixture(harness.Test):
    def assert_restores(self, archive, generation, expected):
        store = self.scratch / str(generation)
        self.sifs("restore", archive, store, "--generation", generation)
        keys = self.sifs("ls", store).stdout.split()
        found = {key: self.sifs("get", store, key, input=b"").stdout for key in keys}
        self.assertTrue(found == expected, f"generation {generation} differs")
        return store

    def test_its_generations_restore(self):
        rows = self.sifs("restore", FIXTURE, "--list").stdout.splitlines()[1:]
        self.assertEqual(len(rows), GENERATIONS)
        for generation in (1, 2, 3, GENERATIONS):
            self.assert_restores(FIXTURE, generation, files_of(generation))

    def test_backups_go_on_from_it(self):
        archive = Path(shutil.copyfile(FIXTURE, self.scratch / "archive"))
        store = self.assert_restores(archive, 2, files_of(2))
        self.sifs("put", store, "new", input=b"value")
        self.sifs("backup", store, archive)
        self.assert_restores(archive, GENERATIONS + 1, files_of(2) | {"new": b"value"})


if __name__ == "__main__":
    if sys.argv[1:2] == ["--make"]:
        make(sys.argv[2])
    else:
        harness.main()
