"""sifs snapshot, backup and restore, as a user runs them."""

import fcntl
import os
import re
import struct
import subprocess
import threading

import documents
import harness
import trees

LAST_BYTE = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, (1 << 63) - 1, 1, 0)


def describe(top):
    return trees.describe(top, exact=True)


class CopyTest(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.archive = self.scratch / "archive"
        self.copy = self.scratch / "copy"

    def fill(self, top, count=100):
        for number in range(count):
            (top / str(number % 5)).mkdir(exist_ok=True)
            (top / str(number % 5) / str(number)).write_bytes(self.random.randbytes(2000))

    def filled_mount(self, *options):
        mount = self.mount("max_file_size=64K", *options)
        self.fill(mount.path)
        (mount.path / "large").write_bytes(self.random.randbytes(700_000))
        (mount.path / "empty").touch(0o400)
        (mount.path / "symbolic").symlink_to("large")
        os.link(mount.path / "large", mount.path / "hard")
        os.setxattr(mount.path / "large", "user.colour", b"red")
        return mount

    def assert_holds(self, store, expected):
        mount = self.mount(store=store)
        trees.assert_same(describe(mount.path), expected)
        mount.unmount()
        self.sifs("check", store)

    def assert_refused(self, *words, saying, status=1, **options):
        said = self.sifs(*words, status=status, **options).stderr
        self.assertIn(saying, said)
        self.assertEqual(said.count("\n"), 1, said)

    def small_filesystem(self, size):
        path = self.scratch / "small"
        path.mkdir()
        self.command("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", path)
        return path


class Snapshot(CopyTest):
    def test_it_outlives_the_compaction_and_the_end_of_its_source(self):
        # So that the source keeps every log file until it is told to compact.
        source = self.filled_mount("compaction_threshold=1")
        expected = describe(source.path)
        self.sifs("snapshot", source.path, "copy/", cwd=self.scratch)
        self.assertEqual(self.copy.stat().st_mode & 0o777, 0o700)
        self.assertEqual({log.stat().st_nlink for log in self.copy.glob("data/*")}, {2})
        self.fill(source.path)
        self.sifs("compact", source.path)
        source.unmount()
        self.sifs("destroy", source.store, "--yes")
        self.assert_holds(self.copy, expected)

    def test_its_source_outlives_it(self):
        source = self.filled_mount()
        expected = describe(source.path)
        self.sifs("snapshot", source.store, self.copy)
        copy = self.mount(store=self.copy)
        self.fill(copy.path)
        copy.crash()
        self.sifs("compact", copy.path)
        copy.unmount()
        self.sifs("destroy", self.copy, "--yes")
        source.unmount()
        self.assert_holds(source.store, expected)

    def test_of_a_store_that_is_unmounted_read_only_or_crashed(self):
        source = self.filled_mount()
        source.remount()
        (source.path / "large").chmod(0o600)
        expected = describe(source.path)
        source.kill()
        self.assert_refused("snapshot", source.store, self.copy, "-o", "ro", saying="read-only")
        self.sifs("snapshot", source.store, self.scratch / "crashed")
        self.sifs("snapshot", source.store, self.scratch / "unmounted")
        source.start("ro")
        self.sifs("snapshot", source.path, self.scratch / "read-only")
        for name in ("crashed", "unmounted", "read-only"):
            self.assert_holds(self.scratch / name, expected)

    @harness.needs_root
    def test_on_another_filesystem(self):
        source = self.filled_mount()
        copy = self.small_filesystem("64m")
        (copy / "lost+found").mkdir()
        self.sifs("snapshot", source.path, copy)
        self.assert_holds(copy, describe(source.path))

    def test_places_that_are_refused(self):
        source = self.mount()
        (self.scratch / "file").write_text("kept")
        self.assert_refused("snapshot", source.path, self.scratch, saying="not empty")
        self.assert_refused("snapshot", source.path, self.scratch / "file", saying="not a dir")
        self.assert_refused("snapshot", source.path, self.scratch / "a/b", saying="No such file")
        for command in ("snapshot", "backup"):
            self.assert_refused(command, source.path, source.path / "a", saying="own mount")
            self.assert_refused(command, source.path, source.store / "a", saying="own directory")
        self.assert_refused("backup", source.path, self.scratch / "file", saying="not a sifs arch")
        self.assertEqual((self.scratch / "file").read_text(), "kept")

    def test_an_unfinished_one_can_only_be_destroyed(self):
        source = self.filled_mount()
        self.sifs("snapshot", source.path, self.copy)
        (self.copy / "incomplete").touch()
        self.sifs("ls", self.copy, status=1)
        self.assert_refused("snapshot", source.path, self.copy, saying="sifs destroy")
        self.sifs("destroy", self.copy, "--yes")
        self.sifs("snapshot", source.path, self.copy)


class Backup(CopyTest):
    def restored(self, *flags):
        store = self.scratch / f"restored{len(list(self.scratch.iterdir()))}"
        self.sifs("restore", self.archive, store, *flags)
        return store

    def generations(self):
        rows = self.sifs("restore", self.archive, "--list").stdout.splitlines()[1:]
        return [row.split() for row in rows]

    def test_the_commands_in_the_docs(self):
        script = documents.commands("backup.md")
        checked = re.sub(r"(?m)^(.*?) +# (\w+)$", r'test "$(\1)" = \2', script)
        self.assertNotEqual(checked, script)
        self.shell(checked)

    def test_each_generation_restores_exactly(self):
        source = self.filled_mount()
        states = []
        for count in (0, 1, 100):
            self.fill(source.path, count)
            if count == 100:
                self.sifs("compact", source.path)
            states.append(describe(source.path))
            if count == 1:
                source.unmount()
            said = self.sifs("backup", source.store, self.archive)
            self.assertRegex(said.stdout + said.stderr, rf"^generation {len(states)}: added .*\n$")
            if count == 1:
                source.start()
        self.assertEqual([row[0] for row in self.generations()], ["1", "2", "3"])
        self.assertEqual(self.generations()[0][-1], str(source.store))
        self.assert_holds(self.restored(), states[-1])
        for number, state in enumerate(states, 1):
            self.sifs("restore", self.archive, "--verify", "--generation", number)
            self.assert_holds(self.restored("--generation", number), state)

    def test_a_small_change_adds_little(self):
        source = self.mount()
        self.fill(source.path, 1000)
        self.sifs("backup", source.path, self.archive)
        full = self.archive.stat().st_size
        self.fill(source.path, 10)
        self.sifs("backup", source.path, self.archive)
        self.assertLess(self.archive.stat().st_size, full * 1.05)

    def test_another_store_gets_a_note_and_its_own_generation(self):
        first, second = self.filled_mount(), self.filled_mount()
        self.sifs("backup", first.path, self.archive)
        self.assertIn("another store", self.sifs("backup", second.path, self.archive).stderr)
        self.assert_holds(self.restored("--generation", 1), describe(first.path))
        self.assert_holds(self.restored("--generation", 2), describe(second.path))

    def test_copies_of_a_busy_store_are_each_of_one_moment(self):
        source = self.mount("max_file_size=64K")
        finished = threading.Event()
        rounds = [0]

        def write_rounds():
            while not finished.is_set():
                for name in range(20):
                    (source.path / f"{name:02}").write_text(f"{rounds[0] + 1:8}" * 3000)
                rounds[0] += 1

        writer = threading.Thread(target=write_rounds)
        writer.start()
        self.addCleanup(writer.join)
        self.addCleanup(finished.set)
        harness.wait_until(lambda: rounds[0], "the first round")
        copies = []
        for number in range(3):
            before = rounds[0]
            command = [harness.SIFS, "backup", source.path, self.archive]
            backups = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for _ in range(2)]
            self.sifs("snapshot", source.path, self.scratch / f"snapshot{number}")
            copies.append((self.scratch / f"snapshot{number}", before))
            if number:
                copies.append((self.restored(), 1))
            self.assertEqual([backup.wait() for backup in backups], [0, 0])
            copies.append((self.restored(), before))
        finished.set()
        self.assertEqual(len(self.generations()), 6)

        for store, at_least in copies:
            copy = self.mount(store=store)
            texts = [path.read_text() for path in sorted(copy.path.iterdir())]
            self.assertEqual([text == text[:8] * 3000 for text in texts], [True] * 20)
            seen = [int(text[:8]) for text in texts]
            self.assertEqual(seen, sorted(seen, reverse=True))
            self.assertTrue(seen[0] - 1 <= seen[-1] >= at_least, seen)
            copy.unmount()

    def test_a_backup_waits_for_the_lock_and_a_restore_does_not(self):
        source = self.filled_mount()
        self.sifs("backup", source.path, self.archive)
        with open(self.archive, "r+b") as archive:
            fcntl.fcntl(archive, fcntl.F_OFD_SETLK, LAST_BYTE)
            command = [harness.SIFS, "backup", source.path, self.archive]
            waiting = subprocess.Popen(command, stdout=subprocess.DEVNULL)
            self.assert_holds(self.restored(), describe(source.path))
            self.assertIsNone(waiting.poll())
        self.assertEqual(waiting.wait(), 0)
        self.assertEqual(len(self.generations()), 2)

    def waiting_backup(self, source):
        command = [harness.SIFS, "backup", source.path, self.archive]
        waiting = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        self.addCleanup(waiting.communicate)
        self.addCleanup(waiting.kill)
        self.assertIn("waiting for another backup", waiting.stderr.readline())
        return waiting

    def test_a_backup_that_waits_ends_with_its_command_or_its_mount_and_adds_nothing(self):
        source = self.filled_mount()
        self.archive.touch()
        with open(self.archive, "r+b") as archive:
            fcntl.fcntl(archive, fcntl.F_OFD_SETLK, LAST_BYTE)
            killed, cut_short = self.waiting_backup(source), self.waiting_backup(source)
            killed.kill()
            source.unmount()
            self.assertEqual(cut_short.wait(), 1)
        self.assertEqual(self.generations(), [])
        self.assert_refused("restore", self.archive, self.copy, saying="holds no backup")

    @harness.needs_root
    def test_a_full_destination_is_an_error_and_is_left_as_it_was(self):
        source = self.mount()
        small = self.small_filesystem("512k")
        self.archive = small / "archive"
        self.fill(source.path, 10)
        expected = describe(source.path)
        self.sifs("backup", source.path, self.archive)
        before = self.archive.read_bytes()
        self.fill(source.path, 500)
        self.assert_refused("backup", source.path, self.archive, saying="No space")
        self.assert_refused("snapshot", source.path, small / "copy", saying="No space")
        self.assertEqual(list(small.iterdir()), [self.archive])
        self.assertEqual(self.archive.read_bytes(), before)
        self.fill(source.path, 1)
        self.assert_holds(self.restored(), expected)

    def test_a_store_that_is_full_can_be_backed_up(self):
        source = self.mount("max_size=4M")
        with self.assertRaisesRegex(OSError, "No space"):
            self.fill(source.path, 5000)
        source.wait_for_releases()
        self.sifs("backup", source.path, self.archive)
        source.crash()
        self.assert_holds(self.restored(), describe(source.path))

    def test_damage_in_the_archive_spares_the_generations_that_do_not_need_it(self):
        source = self.filled_mount()
        expected = describe(source.path)
        self.sifs("backup", source.path, self.archive)
        end = self.archive.stat().st_size
        self.fill(source.path)
        self.sifs("backup", source.path, self.archive)
        with open(self.archive, "r+b") as archive:
            archive.seek(end + 100)
            archive.write(b"damage")
        saying = f"{self.archive}: damaged block at offset {end}"
        self.assert_refused("restore", self.archive, "--verify", saying=saying)
        self.assert_refused("restore", self.archive, self.copy, saying=saying)
        self.assertFalse(self.copy.exists())
        self.assert_holds(self.restored("--generation", 1), expected)

    def test_earlier_generations_outlive_the_end_of_the_archive(self):
        ends = []
        for number in (1, 2, 3):
            self.sifs("put", self.copy, "number", input=str(number))
            self.sifs("put", self.copy, "noise", input=self.random.randbytes(1_200_000))
            self.sifs("backup", self.copy, self.archive)
            ends.append(self.archive.stat().st_size)
        whole = self.archive.read_bytes()

        def flipped(*offsets):
            damaged = bytearray(whole)
            for offset in offsets:
                damaged[offset] ^= 1
            return damaged

        catalogue = whole.rindex(b"ARCH")
        for name, damaged, left in [
            ("root", flipped(-1), 2),
            ("catalogue", flipped(catalogue), 2),
            ("two roots", flipped(-1, ends[1] - 1), 1),
            ("cut after a commit", whole[: ends[1]], 2),
            ("cut in a root", whole[: ends[1] - 1], 1),
        ]:
            with self.subTest(name):
                self.archive.write_bytes(damaged)
                saying = f"is left is --generation {left}"
                self.assert_refused("restore", self.archive, self.scratch / "no", saying=saying)
                verify = ("restore", self.archive, "--verify", "--generation")
                self.assert_refused(*verify, left + 1, saying=saying)
                listed = self.sifs("restore", self.archive, "--list", status=1).stdout
                self.assertEqual(listed.count("\n"), 1 + left)
                store = self.restored("--generation", left)
                self.assertEqual(self.sifs("get", store, "number").stdout, str(left))
                self.assert_refused("backup", self.copy, self.archive, saying="offset")
                self.assert_refused("export", self.copy, self.archive, saying="is a backup")
                self.assertTrue(self.archive.read_bytes() == damaged)
        self.archive.write_bytes(whole[: ends[0] - 1])
        self.assert_refused("restore", self.archive, "--list", saying="cut short")

    def test_a_damaged_store_can_be_backed_up_once_it_is_repaired(self):
        for key in ("damaged", "kept"):
            self.sifs("put", self.copy, key, input=f"{key} value")
        log = next(log for log in self.copy.glob("data/*.log") if b"damaged v" in log.read_bytes())
        log.write_bytes(log.read_bytes().replace(b"damaged value", b"damaged VALUE"))
        self.assert_refused("backup", self.copy, self.archive, saying=f"{log}: damage at offset")
        self.sifs("check", self.copy, "--repair", status=None)
        self.sifs("backup", self.copy, self.archive)
        self.assertEqual(self.sifs("get", self.restored(), "kept").stdout, "kept value")

    def test_mistakes(self):
        self.sifs("put", self.copy, "key", input="value")
        self.assert_refused("restore", self.archive, "--list", saying="No such file")
        self.assert_refused("backup", self.archive, self.copy, saying=str(self.archive))
        self.assertFalse(self.archive.exists())
        self.assert_refused("backup", self.copy, "-", saying="sifs export", status=2)
        self.sifs("backup", self.copy, self.archive)
        self.assert_refused("restore", self.archive, self.copy, saying="not empty")
        self.assert_refused("restore", self.copy, self.archive, saying="archive comes first")
        verify = ("restore", self.archive, "--verify")
        self.assert_refused(*verify, "--generation", 2, saying="its latest is 1")
        self.assert_refused(*verify, "--generation", 0, saying="from 1 up", status=2)
        self.assert_refused(*verify, "--list", saying="no other flag", status=2)
        self.assert_refused(*verify, self.copy, saying="takes no NEW_STORE", status=2)
        self.assert_refused("restore", self.archive, saying="needs NEW_STORE", status=2)
        self.assertEqual(self.sifs("get", self.copy, "key").stdout, "value")


if __name__ == "__main__":
    harness.main()
