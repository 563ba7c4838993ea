"""A small file goes into the kernel's cache as it is opened, and what is there is never stale."""

import os
import random

import harness
import system
from harness import KIB


def read_directly(path):
    """What the daemon has, whatever the kernel has cached."""
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
    try:
        return os.read(descriptor, 64 * KIB)
    finally:
        os.close(descriptor)


class Preload(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.sifs_mount = self.mount()
        self.file = self.sifs_mount.path / "file"

    def counts_once_closed(self):
        """The bytes that were sent with opens, and the number of read requests."""
        self.sifs_mount.wait_for_releases()
        operations = self.sifs_mount.stats()["operations"]
        return operations["open"]["bytes"], operations["read"]["count"]

    def assert_counts(self, preloaded_bytes, reads):
        harness.wait_until(
            lambda: self.counts_once_closed() == (preloaded_bytes, reads),
            f"{preloaded_bytes} preloaded bytes and {reads} reads",
        )

    def test_a_small_file_is_sent_once_for_each_time_that_it_is_written(self):
        sent = 0
        for size in (1, 4 * KIB, 16 * KIB, 1000):
            data = self.random.randbytes(size)
            self.file.write_bytes(data)
            sent += size
            for _ in range(3):
                self.counts_once_closed()
                self.assertEqual(self.file.read_bytes(), data)
            self.assert_counts(sent, 0)

    def test_a_large_file_is_not_sent(self):
        data = self.random.randbytes(16 * KIB + 1)
        self.file.write_bytes(data)
        self.sifs_mount.remount()
        self.file.open("rb").close()
        self.assertEqual(read_directly(self.file), data)
        self.assert_counts(0, 1)

    def test_a_file_that_is_open_elsewhere_is_not_sent(self):
        with self.file.open("wb", buffering=0) as writer:
            writer.write(b"content")
            self.assertEqual(self.file.read_bytes(), b"content")
        self.assert_counts(0, 1)

    def test_the_cache_stays_true_while_others_open_write_and_truncate(self):
        paths = [self.sifs_mount.path / str(number) for number in range(8)]
        for path in paths:
            path.write_bytes(b"first")
        done = self.scratch / "done"

        def read(seed):
            choices = random.Random(seed)
            while not done.exists():
                choices.choice(paths).read_bytes()

        readers = [system.Child(read, seed) for seed in range(3)]
        expected = dict.fromkeys(paths, b"first")
        for _ in range(harness.scaled(3000)):
            path = self.random.choice(paths)
            data = self.random.randbytes(self.random.randrange(1, 10 * KIB))
            change = self.random.choice(("replace", "overwrite", "truncate"))
            if change == "truncate":
                os.truncate(path, len(data))
                data = expected[path][: len(data)].ljust(len(data), b"\0")
            else:
                with path.open("wb" if change == "replace" else "r+b", buffering=0) as file:
                    file.write(data)
                data += expected[path][len(data) :] if change == "overwrite" else b""
            expected[path] = data
            self.assertTrue(path.read_bytes() == data, f"after {change}")
        done.touch()
        system.join(readers)
        self.assertGreater(self.counts_once_closed()[0], 0)


if __name__ == "__main__":
    harness.main()
