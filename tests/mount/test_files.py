"""The content of files behaves as on ext4."""

import errno
import fcntl
import mmap
import os
import shutil

import harness
import system
import trees
from harness import GIB, KIB, MIB

TIB = 1024 * GIB


class Base(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.sifs_mount = self.mount("max_file_size=1M")
        self.root = self.sifs_mount.path
        self.file = self.root / "file"

    def assert_holds(self, expected):
        """Both now, and when the kernel's cache is gone."""
        self.assertTrue(self.file.read_bytes() == expected, "before a remount")
        self.sifs_mount.remount()
        self.assertTrue(self.file.read_bytes() == expected, "after a remount")


class Writing(Base):
    def test_sizes_around_each_boundary(self):
        sizes = [
            edge + step for edge in (1, 4 * KIB, 16 * KIB, 32 * KIB, MIB) for step in (-1, 0, 1)
        ]
        data = self.random.randbytes(max(sizes))
        for size in sizes:
            (self.root / str(size)).write_bytes(data[:size])
        self.sifs_mount.remount()
        for size in sizes:
            self.assertTrue((self.root / str(size)).read_bytes() == data[:size], size)

    def test_what_truncation_cut_off_comes_back_as_zeros(self):
        data = self.random.randbytes(100 * KIB)
        for size in (0, 10, 16 * KIB, 40 * KIB + 1):
            self.file.write_bytes(data)
            os.truncate(self.file, size)
            os.truncate(self.file, 200 * KIB)
            self.assert_holds(data[:size].ljust(200 * KIB, b"\0"))

    def test_appends_from_many_processes_are_all_kept_whole(self):
        lines = [[f"{writer} {n} {'x' * (n % 90)}\n" for n in range(300)] for writer in range(6)]

        def append(own):
            for start in range(0, len(own), 50):
                with self.file.open("ab", buffering=0) as file:
                    for line in own[start : start + 50]:
                        file.write(line.encode())

        system.join([system.Child(append, own) for own in lines])
        self.sifs_mount.remount()
        found = self.file.read_text().splitlines(keepends=True)
        self.assertEqual(len(found), 6 * 300)
        for writer, own in enumerate(lines):
            self.assertEqual([line for line in found if line.startswith(f"{writer} ")], own)

    def test_one_process_wins_each_exclusive_create(self):
        def race(racer):
            for number in range(100):
                try:
                    with (self.root / str(number)).open("x"):
                        (self.scratch / f"won-{number}-{racer}").touch()
                except FileExistsError:
                    pass

        system.join([system.Child(race, racer) for racer in range(4)])
        won = sorted(int(path.name.split("-")[1]) for path in self.scratch.glob("won-*"))
        self.assertEqual(won, list(range(100)))

    def test_a_reader_sees_a_write_at_once(self):
        self.file.write_bytes(b"old content")
        with self.file.open("rb", buffering=0) as reader, self.file.open(
            "wb", buffering=0
        ) as writer:
            self.assertEqual(reader.read(), b"")
            writer.write(b"new")
            os.posix_fadvise(reader.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            self.assertEqual(reader.read(), b"new")

    def test_direct_io(self):
        data = self.random.randbytes(64 * KIB)
        with mmap.mmap(-1, len(data)) as aligned:
            aligned[:] = data
            descriptor = os.open(self.file, os.O_CREAT | os.O_WRONLY | os.O_DIRECT)
            os.write(descriptor, aligned)
            os.close(descriptor)
        self.assert_holds(data)

    def test_copy_file_range(self):
        data = self.random.randbytes(300 * KIB)
        (self.root / "source").write_bytes(data)
        with (self.root / "source").open("rb") as source, self.file.open("wb") as target:
            done = 0
            while count := os.copy_file_range(
                source.fileno(), target.fileno(), MIB, 7 + done, 9 + done
            ):
                done += count
        self.assert_holds(bytes(9) + data[7:])

    def test_a_program_runs_from_the_mount(self):
        shutil.copy("/bin/echo", self.root / "echo")
        self.sifs_mount.remount()
        self.assertEqual(self.command(self.root / "echo", "ran").stdout, "ran\n")


class Mapping(Base):
    def test_writes_through_a_shared_mapping_are_kept(self):
        expected = bytearray(self.random.randbytes(200 * KIB + 5))
        self.file.write_bytes(expected)
        with self.file.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
            for offset in (0, 16 * KIB - 2, len(expected) - 4):
                mapped[offset : offset + 4] = expected[offset : offset + 4] = b"mmap"
            os.pwrite(file.fileno(), b"call", 100)
            expected[100:104] = b"call"
            self.assertEqual(mapped[100:104], b"call")
        self.assert_holds(expected)

    def test_a_mapping_may_be_written_after_the_last_close(self):
        with self.file.open("w+b") as file:
            file.truncate(50 * KIB)
            mapped = mmap.mmap(file.fileno(), 0)
        # Python maps a duplicate of the descriptor. Put something else in its place.
        (duplicate,) = [
            int(link.name)
            for link in os.scandir("/proc/self/fd")
            if os.path.realpath(link) == str(self.file)
        ]
        with open(os.devnull) as null:
            os.dup2(null.fileno(), duplicate)
        mapped[-4:] = b"late"
        mapped.close()
        self.assert_holds(bytes(50 * KIB - 4) + b"late")

    def test_msync_outlives_the_daemon(self):
        with self.file.open("w+b") as file:
            file.truncate(8)
            with mmap.mmap(file.fileno(), 0) as mapped:
                mapped[:] = b"msynced!"
                mapped.flush()
        self.sifs_mount.crash()
        self.assertEqual(self.file.read_bytes(), b"msynced!")


class Locks(Base):
    def attempt(self, lock, *region, granted):
        def child():
            with self.file.open("r+b") as file:
                if granted:
                    lock(file, fcntl.LOCK_EX | fcntl.LOCK_NB, *region)
                else:
                    with self.assertErrno(errno.EAGAIN, errno.EACCES):
                        lock(file, fcntl.LOCK_EX | fcntl.LOCK_NB, *region)

        system.Child(child).join()

    def test_flock(self):
        with self.file.open("wb") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            self.attempt(fcntl.flock, granted=False)
        self.attempt(fcntl.flock, granted=True)

    def test_fcntl_locks_cover_a_range(self):
        with self.file.open("wb") as file:
            fcntl.lockf(file, fcntl.LOCK_EX, 10, 0)
            self.attempt(fcntl.lockf, 1, 9, granted=False)
            self.attempt(fcntl.lockf, 1, 10, granted=True)
        self.attempt(fcntl.lockf, 1, 9, granted=True)


class Holes(Base):
    def test_a_sparse_file_of_a_tebibyte(self):
        with self.file.open("wb") as file:
            os.pwrite(file.fileno(), b"a" * 64 * KIB, GIB)
            os.pwrite(file.fileno(), b"z", TIB)
        for _ in range(2):
            status = self.file.stat()
            self.assertEqual(status.st_size, TIB + 1)
            self.assertTrue(64 * KIB < status.st_blocks * 512 <= 80 * KIB, status.st_blocks)
            with self.file.open("rb") as file:
                descriptor = file.fileno()
                self.assertEqual(os.pread(descriptor, 4, GIB - 2), b"\0\0aa")
                self.assertEqual(os.pread(descriptor, 4, TIB - 1), b"\0z")
                for offset, whence, expected in [
                    (0, os.SEEK_HOLE, 0),
                    (0, os.SEEK_DATA, GIB),
                    (GIB + 5, os.SEEK_DATA, GIB + 5),
                    (GIB, os.SEEK_HOLE, GIB + 64 * KIB),
                    (2 * GIB, os.SEEK_DATA, TIB),
                    (TIB, os.SEEK_HOLE, TIB + 1),
                ]:
                    self.assertEqual(os.lseek(descriptor, offset, whence), expected)
                for whence in (os.SEEK_DATA, os.SEEK_HOLE):
                    with self.assertErrno(errno.ENXIO):
                        os.lseek(descriptor, TIB + 1, whence)
            self.sifs_mount.remount()
        os.truncate(self.file, 10)
        self.assert_holds(bytes(10))

    def test_seeking_finds_data_that_was_just_written(self):
        with self.file.open("w+b") as file:
            file.truncate(GIB)
            with self.assertErrno(errno.ENXIO):
                os.lseek(file.fileno(), 0, os.SEEK_DATA)
            os.pwrite(file.fileno(), b"x", MIB)
            self.assertEqual(os.lseek(file.fileno(), 0, os.SEEK_DATA), MIB)
            self.assertGreater(os.fstat(file.fileno()).st_blocks, 0)

    def test_punching_a_hole_gives_zeros_and_frees_blocks(self):
        expected = bytearray(self.random.randbytes(MIB))
        self.file.write_bytes(expected)
        with self.file.open("r+b") as file:
            system.fallocate(file.fileno(), system.PUNCH_HOLE | system.KEEP_SIZE, 1000, 512 * KIB)
            self.assertLess(os.lseek(file.fileno(), 0, os.SEEK_HOLE), 64 * KIB)
        expected[1000 : 1000 + 512 * KIB] = bytes(512 * KIB)
        self.assert_holds(expected)
        self.assertTrue(512 * KIB <= self.file.stat().st_blocks * 512 <= 544 * KIB)

    def test_fallocate(self):
        self.file.write_bytes(b"0123456789")
        with self.file.open("r+b") as file:
            system.fallocate(file.fileno(), system.KEEP_SIZE, 0, MIB)
            self.assertEqual(self.file.stat().st_size, 10)
            system.fallocate(file.fileno(), 0, 5, 50 * KIB)
            system.fallocate(file.fileno(), system.ZERO_RANGE, 2, 3)
            with self.assertErrno(errno.EOPNOTSUPP):
                system.fallocate(file.fileno(), system.COLLAPSE_RANGE, 0, 4 * KIB)
        self.assert_holds(b"01\0\0\x0056789".ljust(50 * KIB + 5, b"\0"))

    def test_past_the_largest_size_is_efbig(self):
        with self.file.open("wb") as file:
            with self.assertErrno(errno.EFBIG):
                file.truncate(1 << 62)
            with self.assertErrno(errno.EFBIG):
                os.pwrite(file.fileno(), b"x", 1 << 62)
        self.assert_holds(b"")


class Unlinked(Base):
    def wait_for_its_space(self):
        def is_free():
            self.sifs("compact", self.root)
            return self.sifs_mount.stats()["live_bytes"] < 64 * KIB

        harness.wait_until(is_free, "the content to be deleted")

    def test_an_unlinked_file_works_until_it_is_closed(self):
        data = self.random.randbytes(3 * MIB)
        self.file.write_bytes(data)
        with self.file.open("r+b", buffering=0) as file:
            self.file.unlink()
            self.assertEqual(os.listdir(self.root), [])
            os.pwrite(file.fileno(), data, len(data))
            os.fchmod(file.fileno(), 0o600)
            os.fsync(file.fileno())
            self.sifs("compact", self.root)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            self.assertEqual(os.fstat(file.fileno()).st_nlink, 0)
            self.assertTrue(file.read() == data * 2)
        self.wait_for_its_space()

    def test_a_small_unlinked_file_outlives_compaction(self):
        self.file.write_bytes(b"small")
        self.sifs_mount.remount()
        with self.file.open("rb") as file:
            self.file.unlink()
            self.sifs("compact", self.root)
            self.assertEqual(file.read(), b"small")

    def test_its_space_returns_after_a_crash(self):
        self.file.write_bytes(self.random.randbytes(3 * MIB))
        with self.file.open("rb"):
            self.file.unlink()
            self.sifs_mount.kill()
        self.sifs_mount.start()
        self.assertEqual(os.listdir(self.root), [])
        self.wait_for_its_space()

    def test_o_tmpfile_works_where_libfuse_has_it(self):
        version = self.command("pkg-config", "--modversion", "fuse3").stdout
        if [int(part) for part in version.split(".")[:2]] < [3, 17]:
            with self.assertErrno(errno.EOPNOTSUPP):
                os.open(self.root, os.O_TMPFILE | os.O_RDWR)
            return
        data = self.random.randbytes(100 * KIB)
        with open(os.open(self.root, os.O_TMPFILE | os.O_RDWR), "wb", buffering=0) as file:
            file.write(data)
            self.assertEqual(os.listdir(self.root), [])
            self.command("ln", "-L", f"/proc/{os.getpid()}/fd/{file.fileno()}", self.file)
        self.assertEqual(self.file.stat().st_nlink, 1)
        self.assert_holds(data)


class ReadOnly(Base):
    def check_read_only(self):
        before = trees.describe(self.sifs_mount.store)
        self.sifs_mount.start("ro")
        self.assertEqual(self.file.read_text(), "kept")
        self.assertTrue(os.statvfs(self.root).f_flag & os.ST_RDONLY)
        for change in (self.file.unlink, self.file.touch, (self.root / "new").mkdir):
            with self.assertErrno(errno.EROFS):
                change()
        self.sifs_mount.unmount()
        after = trees.describe(self.sifs_mount.store)
        for description in (before, after):
            description.pop("control", None)
        trees.assert_same(before, after)

    def test_a_read_only_mount_changes_nothing(self):
        self.file.write_text("kept")
        self.sifs_mount.unmount()
        self.check_read_only()

    def test_nor_does_it_after_a_crash(self):
        self.file.write_text("kept")
        self.sifs_mount.kill()
        self.check_read_only()


if __name__ == "__main__":
    harness.main()
