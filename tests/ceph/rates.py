"""Prints how fast small files are on CephFS itself and on a store there, taken in turns."""

import itertools
import os
import statistics
import time

import harness
from hosts import CephTest

RUNS = 3
RUN_SECONDS = 3
OVERWRITTEN_FILES = 100
FILE_BYTES = 1024


def sync(path):
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def write(path, fsync=False):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    os.write(descriptor, os.urandom(FILE_BYTES))
    if fsync:
        os.fsync(descriptor)
    os.close(descriptor)


def rate(directory, names, fsync=False):
    """Files written a second, with one sync of the directory at the end."""
    started = time.monotonic()
    for count, name in enumerate(names, 1):
        write(f"{directory}/{name}", fsync)
        if time.monotonic() > started + RUN_SECONDS:
            break
    sync(directory)
    return count / (time.monotonic() - started)


def create(directory):
    directory.mkdir()
    return rate(directory, itertools.count())


def overwrite(directory, fsync):
    directory.mkdir()
    rate(directory, range(OVERWRITTEN_FILES))
    return rate(directory, itertools.cycle(range(OVERWRITTEN_FILES)), fsync)


class Rates(CephTest):
    def report(self, work, on_cephfs, on_sifs):
        runs = [(on_cephfs(str(run)), on_sifs(str(run))) for run in range(RUNS)]
        cephfs, sifs = (statistics.median(rates) for rates in zip(*runs))
        print(f"# {work}: CephFS {cephfs:.0f}/s, sifs {sifs:.0f}/s, ratio {sifs / cephfs:.1f}")

    def test_create(self):
        top = self.first.mount().path
        self.report(
            "create, default options",
            lambda run: create(self.first.client.path / run),
            lambda run: create(top / run),
        )

    def test_overwrite(self):
        top = self.first.mount("sync_writes").path
        self.report(
            "overwrite, fsync against sync_writes",
            lambda run: overwrite(self.first.client.path / run, fsync=True),
            lambda run: overwrite(top / run, fsync=False),
        )


if __name__ == "__main__":
    harness.main()
