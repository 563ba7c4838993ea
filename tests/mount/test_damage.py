"""Damage as a user meets it: through a mount, and through sifs check."""

import errno
import os
import re
from collections.abc import Iterable
from pathlib import Path

import harness

OPTIONS = ("max_file_size=64K", "compress=none", "compaction_threshold=1")


def snapshot_of(store: Path) -> dict[Path, tuple[int, bytes]]:
    files = (path for path in store.rglob("*") if path.is_file())
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in files}


class Damage(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.mounted = self.mount(*OPTIONS)
        self.store, self.top = self.mounted.store, self.mounted.path
        self.files = {}
        (self.top / "mail").mkdir()
        self.write("deleted", 500)
        self.write_round(range(40))
        doomed, _ = self.place_of("large")
        # The two that are left out keep the log files with the older records from being compacted.
        self.write_round(sorted(set(range(40)) - {1, 39}))
        (self.top / "deleted").unlink()
        del self.files["deleted"]
        harness.wait_until(lambda: not doomed.exists(), "the one dead log file to go")
        self.sync()

    def write_round(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self.write(f"mail/{number}", 2000)
        self.write("large", 100_000)

    def write(self, name: str, length: int) -> None:
        self.files[name] = self.random.randbytes(length)
        (self.top / name).write_bytes(self.files[name])

    def sync(self) -> None:
        descriptor = os.open(self.top, os.O_RDONLY)
        os.fsync(descriptor)
        os.close(descriptor)

    def place_of(self, name: str) -> tuple[Path, int]:
        said = self.sifs("inspect", self.store, name, status=None).stdout
        fields = dict(line.split(": ", 1) for line in said.splitlines())
        return self.store / fields["log file"], int(fields["offset"])

    def flip(self, path: Path, offset: int) -> None:
        with path.open("r+b") as file:
            byte = os.pread(file.fileno(), 1, offset)
            os.pwrite(file.fileno(), bytes([byte[0] ^ 1]), offset)

    def flip_content(self, name: str, offset: int) -> None:
        for log in self.store.glob("data/*.log"):
            if (found := log.read_bytes().find(self.files[name][offset : offset + 16])) >= 0:
                return self.flip(log, found)
        self.fail("the content is in no log file")

    def unreadable(self, number: int = errno.EIO) -> set[str]:
        """Every file is right, or gives the error; and nothing else is there."""
        failed = set()
        for name, content in self.files.items():
            try:
                self.assertTrue((self.top / name).read_bytes() == content, name)
            except OSError as error:
                self.assertEqual(error.errno, number, name)
                failed.add(name)
        self.assertLessEqual(set(os.listdir(self.top)), {"mail", "large", "lost+found"})
        return failed

    def repair_and_mount(self) -> str:
        said = self.sifs("check", self.store, "--repair").stdout
        self.assertRegex(self.sifs("check", self.store).stdout, r"\A[^\n]*: no damage")
        self.mounted.start()
        return said

    def test_a_sound_store_is_said_to_be_and_is_not_changed(self):
        for stop in (self.mounted.unmount, self.mounted.kill):
            stop()
            before = snapshot_of(self.store)
            self.assertIn("no damage (files: 41, directories: 1", self.sifs("check", self.store).stdout)
            self.assertEqual(snapshot_of(self.store), before)
            self.mounted.start()
            self.write("mail/0", 10)

    def test_a_mounted_store_is_refused_and_its_snapshot_is_not(self):
        for target in (self.store, self.top):
            for flags in ((), ("--repair",)):
                said = self.sifs("check", target, *flags, status=1).stderr
                self.assertIn(f"mounted at {self.top}; unmount it", said)
        self.flip_content("mail/7", 0)
        self.sifs("snapshot", self.top, self.scratch / "copy")
        self.assertIn("damaged: mail/7: ", self.sifs("check", self.scratch / "copy", status=1).stdout)

    def test_what_is_no_store_is_left_alone(self):
        other = self.scratch / "other"
        self.assertIn("no sifs store", self.sifs("check", other, "--repair", status=1).stderr)
        other.mkdir()
        (other / "file").touch()
        self.assertIn("not a sifs store", self.sifs("check", other, "--repair", status=1).stderr)
        self.assertEqual(os.listdir(other), ["file"])
        self.sifs("check", other, "--repair", "-o", "ro", status=2)

    def test_a_damaged_record_hides_the_older_through_a_crash_and_compaction(self):
        log, offset = self.place_of("mail/7")
        self.flip(log, offset)
        self.flip(*self.place_of("deleted"))
        self.flip_content("mail/30", 100)
        self.mounted.crash()
        self.assertEqual(self.unreadable(), {"mail/7", "mail/30"})
        self.assertIn(f"{log}: the record at offset {offset} is damaged", self.mounted.log())
        self.assertEqual(len(os.listdir(self.top / "mail")), 40)

        for number in set(range(40)) - {7, 30}:
            self.write(f"mail/{number}", 100)
        self.sifs("compact", self.top)
        self.assertFalse(log.exists())
        self.assertTrue((self.store / "damaged" / log.name).exists())
        self.mounted.crash()
        self.assertEqual(self.unreadable(), {"mail/7", "mail/30"})

        self.shell("rm mail/7; rm -f mail/30", cwd=self.top)
        self.assertEqual(self.unreadable(errno.ENOENT), {"mail/7", "mail/30"})
        self.mounted.unmount()
        self.assertNotIn("lost:", self.repair_and_mount())

    def test_damage_while_mounted(self):
        self.mounted.remount()
        self.flip_content("mail/3", 1000)
        self.flip_content("large", 50_000)
        for segment in self.store.glob("index/segment.*"):
            os.truncate(segment, 0)
        self.assertEqual(self.unreadable(), {"mail/3", "large"})
        with (self.top / "large").open("rb", buffering=0) as file:
            self.assertEqual(os.pread(file.fileno(), 1000, 99_000), self.files["large"][99_000:])
        self.write("mail/3", 10)
        self.write("large", 70_000)
        self.mounted.remount()
        self.assertEqual(self.unreadable(), set())

    def test_a_tree_with_damaged_records_can_be_removed(self):
        self.mounted.unmount()
        for place in [self.place_of(name) for name in ("mail", "mail/5", "large")]:
            self.flip(*place)
        self.mounted.start()
        self.assertEqual(self.unreadable(), {"mail/5", "large"})
        self.shell("rm -rf mail large", cwd=self.top)
        self.assertEqual(os.listdir(self.top), [])

    def test_a_repair_lists_the_losses_and_keeps_the_rest(self):
        self.mounted.unmount()
        log, offset = self.place_of("mail/7")
        self.flip_content("mail/7", 0)
        self.flip_content("large", 20_000)
        before = snapshot_of(self.store)
        result = self.sifs("check", self.store, status=1)
        self.assertIn(f"mail/7: the file is damaged, in data/{log.name} at offset {offset}", result.stdout)
        self.assertIn("large: bytes 16384 to 32767 are damaged", result.stdout)
        self.assertIn("--repair", result.stderr)
        self.assertEqual(snapshot_of(self.store), before)

        said = self.repair_and_mount()
        self.assertEqual(set(re.findall(r"(?m)^lost: ([^:]*)", said)), {"mail/7", "large"})
        self.assertEqual(self.unreadable(errno.ENOENT), {"mail/7", "large"})
        self.assertEqual((self.store / "damaged" / log.name).read_bytes(), before[log][1])
        remains = (self.top / re.search(r"moved to (\S*),", said)[1]).read_bytes()
        large = self.files["large"]
        self.assertTrue(remains == large[:16384] + bytes(16384) + large[32768:])

    def test_a_missing_log_file_is_noticed(self):
        log, _ = self.place_of("mail/20")
        self.mounted.kill()
        log.unlink()
        self.mounted.start()
        self.assertIn(f"{log} is missing", self.mounted.log())
        failed = self.unreadable()
        self.assertTrue("mail/20" in failed and len(failed) < len(self.files))
        self.mounted.unmount()
        self.assertIn(f"damaged: {log} is missing", self.repair_and_mount())
        self.assertEqual(self.unreadable(errno.ENOENT), failed)

    def test_a_store_without_manifests_is_refused_until_it_is_repaired(self):
        self.mounted.unmount()
        for manifest in self.store.glob("manifest.*"):
            manifest.unlink()
        self.assertIn("check --repair", self.sifs("mount", self.store, self.top, status=1).stderr)
        self.assertIn("nothing was lost", self.repair_and_mount())
        self.assertEqual(self.unreadable(), set())


if __name__ == "__main__":
    harness.main()
