"""Many processes at once on the same names, with every part of the store kept busy. This is what
runs under ThreadSanitizer."""

import errno
import os
import random
import time

import harness
import system
import trees
from harness import KIB

TINY = (
    "max_file_size=128K",
    "node_size=256",
    "cache_size=16K",
    "index_queue_length=8",
    "open_files_limit=4",
)
LOST_RACES = {errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.EINVAL, errno.ENODATA}
SECONDS = 4


class Stress(harness.MountTest):
    def work(self, root, worker, seed):
        choices = random.Random(seed)
        own = root / f"own{worker}"

        def directory():
            return root.joinpath(*choices.choices(["d0", "d1", "d2"], k=choices.randrange(3)))

        def file():
            return directory() / f"f{choices.randrange(6)}"

        def data():
            return choices.randbytes(choices.choice([10, 3 * KIB, 50 * KIB]))

        def write_in_place():
            with file().open("r+b", buffering=0) as opened:
                os.pwrite(opened.fileno(), data(), choices.randrange(100 * KIB))
                if choices.random() < 0.1:
                    os.fsync(opened.fileno())

        def read_from_the_daemon(path):
            with path.open("rb") as opened:
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                return opened.read()

        operations = [
            lambda: file().write_bytes(data()),
            lambda: file().write_bytes(data()),
            write_in_place,
            lambda: read_from_the_daemon(file()),
            lambda: os.truncate(file(), choices.randrange(60 * KIB)),
            lambda: os.link(file(), file()),
            lambda: os.rename(file(), file()),
            lambda: os.unlink(file()),
            lambda: os.chmod(file(), 0o600 | choices.randrange(64)),
            lambda: os.setxattr(file(), "user.a", data()[:100]),
            lambda: os.getxattr(file(), "user.a"),
            lambda: os.mkdir(directory() / "d0"),
            lambda: os.rmdir(directory() / "d1"),
            lambda: os.rename(directory() / "d0", directory() / choices.choice(["d1", "d2"])),
            lambda: [entry.stat() for entry in os.scandir(directory())],
        ]
        deadline = time.monotonic() + SECONDS
        while time.monotonic() < deadline:
            expected = data()
            own.write_bytes(expected)
            for operation in choices.choices(operations, k=10):
                try:
                    operation()
                except OSError as error:
                    if error.errno not in LOST_RACES:
                        raise
            self.assertTrue(read_from_the_daemon(own) == expected)

    def stress(self, *options):
        mount = self.mount(*TINY, *options)
        workers = [system.Child(self.work, mount.path, n, self.random.random()) for n in range(8)]
        deadline = time.monotonic() + SECONDS
        while time.monotonic() < deadline:
            for command in ("stats", "compact", "purge", "activity"):
                self.sifs(command, mount.path)
                time.sleep(0.1)
        system.join(workers)

        before = trees.describe(mount.path)
        mount.remount()
        trees.assert_same(before, trees.describe(mount.path))
        mount.unmount_and_check()

    def test_eight_processes_share_a_few_names(self):
        self.stress()

    def test_the_same_with_sync_writes(self):
        self.stress("sync_writes")


if __name__ == "__main__":
    harness.main()
