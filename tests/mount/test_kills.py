"""kill -9 at random, under several writers: all that had returned is there, and nothing is torn.

SIFS_TEST_KILLS sets the number of kills."""

import errno
import itertools
import os
import random
import time

import harness
import system
import trees
from harness import KIB

KILLS = int(os.environ.get("SIFS_TEST_KILLS", harness.scaled(8, at_least=2)))
WRITERS = 4
NAMES = 25
SIZES = (1, 300, 5 * KIB, 16 * KIB, 70 * KIB, 1500 * KIB)
SIZE_WEIGHTS = (5, 20, 20, 5, 10, 1)
DAEMON_IS_GONE = (errno.ENOTCONN, errno.ECONNABORTED)
ABSENT = 0


def write(directory, journal, first_version, seed):
    """Notes each change in the journal before it starts, and again when it has returned."""
    choices = random.Random(seed)
    with journal.open("w", buffering=1) as notes:
        for version in itertools.count(first_version):
            name = str(choices.randrange(NAMES))
            way = choices.choice(["truncate", "truncate", "rename", "unlink"])
            data = trees.content(name, version, choices.choices(SIZES, SIZE_WEIGHTS)[0])
            print("begin", name, ABSENT if way == "unlink" else version, file=notes)
            try:
                if way == "unlink":
                    (directory / name).unlink(missing_ok=True)
                elif way == "truncate":
                    write_in_pieces(directory / name, data)
                else:
                    write_in_pieces(directory / "new", data)
                    (directory / "new").rename(directory / name)
            except OSError as error:
                if error.errno in DAEMON_IS_GONE:
                    return
                raise
            print("end", name, ABSENT if way == "unlink" else version, file=notes)


def write_in_pieces(path, data):
    with path.open("wb", buffering=0) as file:
        # A write that the daemon's death cuts short returns a count, and the next one fails.
        while data:
            data = data[file.write(data[: 40 * KIB]) :]


class Kills(harness.MountTest):
    @harness.time_limit(120 + 15 * KILLS)
    def test_every_file_that_was_closed_is_whole(self):
        mount = self.mount("max_file_size=512K", "node_size=512", "cache_size=64K")
        directories = [mount.path / str(writer) for writer in range(WRITERS)]
        journals = [self.scratch / f"journal{writer}" for writer in range(WRITERS)]
        versions = [dict.fromkeys(map(str, range(NAMES)), ABSENT) for _ in range(WRITERS)]
        for directory in directories:
            directory.mkdir()

        for kill in range(1, KILLS + 1):
            for journal in journals:
                journal.write_text("")
            writers = [
                system.Child(write, directory, journal, kill * 1_000_000, self.random.random())
                for directory, journal in zip(directories, journals)
            ]
            harness.wait_until(lambda: all("end" in j.read_text() for j in journals), "the writers")
            time.sleep(self.random.uniform(0, 0.6) ** 2 * 3)
            mount.kill()
            system.join(writers)
            mount.start()
            for directory, journal, known in zip(directories, journals, versions):
                self.verify(directory, journal, known)

        mount.unmount_and_check()

    def verify(self, directory, journal, known):
        """Also brings `known` up to what was found."""
        allowed = {name: {version} for name, version in known.items()}
        for line in journal.read_text().splitlines():
            step, name, version = line.split()
            allowed[name] = {int(version)} | (allowed[name] if step == "begin" else set())

        listed = set(os.listdir(directory)) - {"new"}
        self.assertLessEqual(listed, known.keys())
        for name in known:
            path = directory / name
            self.assertEqual(path.exists(), name in listed, path)
            known[name] = trees.version_of(name, path.read_bytes()) if name in listed else ABSENT
            self.assertIn(known[name], allowed[name], path)


if __name__ == "__main__":
    harness.main()
