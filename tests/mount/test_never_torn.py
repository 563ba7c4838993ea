"""After kill -9 a file is old or new, never torn, though its writer never calls fsync."""

import contextlib
import os
import subprocess
import time

import harness
from harness import KIB, MIB

# The last is more than the daemon keeps in memory.
SIZES = (100, 200 * KIB, 20 * MIB if harness.SCALE >= 1 else 3 * MIB)

# Each copies its standard input to "file".
WRITERS = {
    "redirection": "cat > file",
    "cp": "cp /dev/stdin file",
    "rename": "cat > file.new && mv file.new file",
}

# Longer than the daemon lets any other write wait.
LOGGING_DELAY_S = 1.2


class NeverTorn(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.sifs_mount = self.mount()
        self.root = self.sifs_mount.path
        self.file = self.root / "file"

    def replace_files(self, finish, over_old):
        """Has each writer write each size, and kills the daemon after they finish or half way."""
        cases = []
        for kind, script in WRITERS.items():
            for size in SIZES:
                directory = self.root / f"{kind}-{size}"
                directory.mkdir()
                old, new = self.random.randbytes(size + 7), self.random.randbytes(size)
                if over_old:
                    (directory / "file").write_bytes(old)
                writer = subprocess.Popen(
                    ["sh", "-c", script],
                    cwd=directory,
                    stdin=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
                writer.stdin.write(new if finish else new[: size // 2])
                writer.stdin.flush()
                if finish:
                    writer.communicate()
                    self.assertEqual(writer.returncode, 0)
                else:
                    harness.wait_until(
                        lambda: size // 2 in [file.stat().st_size for file in directory.iterdir()],
                        "half of the file",
                    )
                cases.append((directory, writer, new if finish else old if over_old else None))

        if not finish:
            time.sleep(LOGGING_DELAY_S)
        self.sifs_mount.kill()
        for _, writer, _ in cases:
            if not finish:
                writer.communicate()
        self.sifs_mount.start()

        for directory, _, expected in cases:
            with self.subTest(directory.name):
                self.assertEqual(os.listdir(directory), ["file"] if expected else [])
                self.assertTrue(not expected or (directory / "file").read_bytes() == expected)

    def test_a_half_replaced_file_comes_back_old(self):
        self.replace_files(finish=False, over_old=True)

    def test_a_half_created_file_comes_back_absent_and_its_space_returns(self):
        self.replace_files(finish=False, over_old=False)
        harness.wait_until(lambda: self.sifs_mount.stats()["live_bytes"] < 64 * KIB, "the sweep")

    def test_a_closed_file_comes_back_new(self):
        self.replace_files(finish=True, over_old=True)

    @contextlib.contextmanager
    def killed_while_open(self, flags, delay_s=0.0):
        descriptor = os.open(self.file, flags | os.O_WRONLY | os.O_CREAT)
        yield descriptor
        time.sleep(delay_s)
        self.sifs_mount.kill()
        with contextlib.suppress(OSError):
            os.close(descriptor)
        self.sifs_mount.start()

    def test_the_close_of_a_duplicate_before_any_write_logs_no_empty_file(self):
        self.file.write_text("old")
        with self.killed_while_open(os.O_TRUNC, LOGGING_DELAY_S) as descriptor:
            os.close(os.dup(descriptor))
        self.assertEqual(self.file.read_text(), "old")

    def test_neither_a_reader_nor_a_change_of_attributes_logs_half_a_file(self):
        self.file.write_text("old")
        # Started later, it would inherit the descriptor, and closing that is a close like any.
        words = ["sh", "-c", 'read -r _; "$0" compact "$1"', harness.SIFS, self.root]
        compact = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
        with self.killed_while_open(os.O_TRUNC) as descriptor:
            os.write(descriptor, b"half")
            self.assertEqual(self.file.read_text(), "half")
            os.fchmod(descriptor, 0o600)
            os.setxattr(descriptor, "user.a", b"")
            compact.communicate(b"now\n")
            self.assertEqual(compact.returncode, 0)
        self.assertEqual(self.file.read_text(), "old")

    def test_fsync_logs_the_file_so_far(self):
        self.file.write_text("old")
        with self.killed_while_open(os.O_TRUNC) as descriptor:
            os.write(descriptor, b"a" * 100 * KIB)
            os.fsync(descriptor)
            os.pwrite(descriptor, b"b" * 3 * MIB, 0)
        self.assertTrue(self.file.read_bytes() == b"a" * 100 * KIB)

    def test_a_rename_logs_the_file_so_far(self):
        with self.killed_while_open(os.O_TRUNC) as descriptor:
            os.write(descriptor, b"so far")
            self.file.rename(self.root / "renamed")
        self.assertEqual((self.root / "renamed").read_text(), "so far")

    def force_unmount_while_open(self, flags, written):
        self.file.write_text("old")
        descriptor = os.open(self.file, os.O_WRONLY | os.O_TRUNC)
        os.write(descriptor, written)
        harness.libc.umount2(bytes(self.root), flags)
        self.assertEqual(self.sifs_mount.wait(), 0)
        with contextlib.suppress(OSError):
            os.close(descriptor)
        self.sifs_mount.start()
        self.assertEqual(self.file.read_text(), "old")

    @harness.needs_root
    def test_a_forced_unmount_logs_no_half_of_a_file(self):
        self.force_unmount_while_open(harness.MNT_FORCE, b"")
        self.force_unmount_while_open(harness.MNT_FORCE, b"half")
        self.force_unmount_while_open(harness.MNT_FORCE | harness.MNT_DETACH, b"half")

    def wait_for_the_log(self, text):
        def is_logged():
            logs = self.sifs_mount.store.glob("data/*.log")
            with contextlib.suppress(FileNotFoundError):  # compacted meanwhile
                return any(text in log.read_bytes() for log in logs)
            return False

        harness.wait_until(is_logged, "the write to be logged", 10)

    def test_a_file_open_past_the_window_is_a_stream(self):
        self.sifs_mount.remount("replace_window=1s", "compress=none")
        self.file.write_text("old")
        with self.killed_while_open(os.O_TRUNC, 0.1) as descriptor:
            os.write(descriptor, b"streamed")
            self.wait_for_the_log(b"streamed")
        self.assertEqual(self.file.read_text(), "streamed")

    def test_an_append_is_logged_without_a_close(self):
        self.sifs_mount.remount("compress=none")
        self.file.write_text("old ")
        with self.killed_while_open(os.O_APPEND, 0.1) as descriptor:
            os.write(descriptor, b"appended")
            self.wait_for_the_log(b"appended")
        self.assertEqual(self.file.read_text(), "old appended")


if __name__ == "__main__":
    harness.main()
