"""A full disk is not a trap: reading, remounting and deleting work, and the space comes back."""

import errno
import itertools
import os
import shutil

import harness
import system
import trees
from harness import KIB, MIB

SIZE = 24 * MIB if harness.SCALE >= 1 else 12 * MIB
MIXED_SIZES = (2 * KIB, 9 * KIB, 30 * KIB, 150 * KIB)


class Scenarios:
    """For each way of being full. `start` mounts a store that has SIZE bytes to live in."""

    def fill(self, mount, prefix, sizes=MIXED_SIZES):
        """Writes files until there is no room. Returns the sizes of those that were closed."""
        written = {}
        for number in itertools.count():
            name, size = f"{prefix}{number}", self.random.choice(sizes)
            try:
                (mount.path / name).write_bytes(trees.content(name, 1, size))
            except OSError as error:
                self.assertEqual(error.errno, errno.ENOSPC)
                (mount.path / name).unlink(missing_ok=True)
                return written
            written[name] = size
            self.assertLess(number * min(sizes), 2 * SIZE, "the store never filled")

    def verify(self, mount, names):
        self.assertEqual(sorted(os.listdir(mount.path)), sorted(names))
        for name in names:
            self.assertEqual(trees.version_of(name, (mount.path / name).read_bytes()), 1)

    def test_fill_read_restart_delete_and_write_again(self):
        mount = self.start()
        files = self.fill(mount, "first")
        at_first = sum(files.values())
        self.assertGreater(at_first, SIZE * 0.4)
        self.assertLess(shutil.disk_usage(mount.path).free, SIZE * 0.1)
        self.verify(mount, files)
        mount.remount()
        self.verify(mount, files)
        files |= self.fill(mount, "more")
        mount.crash()
        self.verify(mount, files)

        # Every third, so that no log file dies whole or reaches the compaction threshold.
        freed = 0
        for name in list(files)[::3]:
            (mount.path / name).unlink()
            freed += files.pop(name)
        again = self.fill(mount, "again")
        self.assertGreater(sum(again.values()), freed * 0.6)
        files |= again
        mount.crash()
        self.verify(mount, files)

        for name in files:
            (mount.path / name).unlink()
        self.assertGreater(sum(self.fill(mount, "last").values()), at_first * 0.8)
        mount.unmount_and_check()

    def test_close_tells_what_became_of_a_replacement_that_did_not_fit(self):
        mount = self.start()
        file = mount.path / "file"
        file.write_bytes(b"old")
        data = memoryview(self.random.randbytes(2 * SIZE))
        descriptor = os.open(file, os.O_WRONLY | os.O_TRUNC)
        count = 0
        with self.assertErrno(errno.ENOSPC):
            while count < len(data):
                count += os.write(descriptor, data[count:])
        try:
            os.close(descriptor)
            expected = data[:count]
        except OSError as error:
            self.assertEqual(error.errno, errno.ENOSPC)
            expected = b"old"
        mount.crash()
        self.assertTrue(file.read_bytes() == expected, f"it holds {file.stat().st_size} bytes")
        file.unlink()
        file.write_bytes(data[: SIZE // 2])

    def test_truncating_the_file_that_filled_the_disk_gives_the_room_back(self):
        mount = self.start()
        file = mount.path / "log"
        file.touch()
        for empty in (lambda: os.truncate(file, 0), lambda: file.open("w").close(), file.unlink):
            appended = 0
            with self.assertErrno(errno.ENOSPC):
                while appended < 2 * SIZE:
                    with file.open("ab") as opened:
                        appended += opened.write(self.random.randbytes(100 * KIB))
            self.assertGreater(appended, SIZE * 0.4)
            empty()
            mount.wait_for_releases()

    def test_overwriting_goes_on_for_ever_in_a_store_that_is_half_full(self):
        mount = self.start()
        names = [str(number) for number in range(SIZE // 3 // (50 * KIB))]
        for name in names + self.random.choices(names, k=8 * len(names)):
            (mount.path / name).write_bytes(trees.content(name, 1, 50 * KIB))
        mount.remount()
        self.verify(mount, names)


class MaxSize(Scenarios, harness.MountTest):
    def start(self):
        return self.mount(f"max_size={SIZE}")

    def test_df_shows_the_limit_and_the_store_keeps_to_it(self):
        mount = self.start()
        usage = shutil.disk_usage(mount.path)
        self.assertTrue(SIZE * 0.6 < usage.free <= usage.total <= SIZE, usage)
        self.fill(mount, "file")
        self.assertLessEqual(harness.disk_bytes(mount.store), SIZE * 1.02)
        mount.unmount()
        self.assertLessEqual(harness.disk_bytes(mount.store), SIZE * 1.02)

    def test_a_store_full_of_tiny_files_can_be_emptied(self):
        mount = self.mount("max_size=1M")
        files = self.fill(mount, "tiny", sizes=[1])
        mount.crash()
        for name in files:
            (mount.path / name).unlink()
        self.assertGreater(len(self.fill(mount, "again", sizes=[1])), len(files) * 0.7)


@harness.needs_root
class SmallDisk(Scenarios, harness.MountTest):
    def start(self):
        # The journal and the inode tables take the rest.
        system.make_ext4(self.scratch / "image", SIZE + 6 * MIB)
        self.disk = system.mount_image(self.scratch / "image", self.scratch / "disk")
        return self.mount(store=self.disk / "store")

    def take_every_free_block(self):
        for _ in range(2):
            with (self.disk / "other").open("ab", buffering=0) as other:
                with self.assertErrno(errno.ENOSPC):
                    while True:
                        other.write(bytes(4 * KIB))
            self.command("sync", "--file-system", self.disk)

    def test_another_program_fills_the_disk(self):
        mount = self.start()
        files = [f"file{number}" for number in range(SIZE // 3 // (20 * KIB))]
        for name in files:
            (mount.path / name).write_bytes(trees.content(name, 1, 20 * KIB))

        self.take_every_free_block()
        files += self.fill(mount, "more")
        for restart in (mount.crash, mount.remount):
            self.take_every_free_block()
            restart()
            self.verify(mount, files)

        self.take_every_free_block()
        for name in files[::2]:
            (mount.path / name).unlink()
        again = self.fill(mount, "again")
        self.assertGreater(sum(again.values()), SIZE // 12)

        (self.disk / "other").unlink()
        last = self.fill(mount, "last")
        self.assertGreater(sum(last.values()), SIZE // 6)
        mount.crash()
        self.verify(mount, [*files[1::2], *again, *last])


if __name__ == "__main__":
    harness.main()
