"""The ways in which users have seen other FUSE filesystems fail."""

import errno
import os

import harness
from harness import GIB, KIB

REPEATS = harness.scaled(300, at_least=30)


class KnownFailures(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.sifs_mount = self.mount()
        self.root = self.sifs_mount.path

    def test_a_read_straight_after_a_write_finds_it(self):
        script = f"for i in $(seq {REPEATS}); do echo $i > f; read -r got < f; echo $got; done"
        self.assertEqual(self.shell(script, self.root), self.shell(f"seq {REPEATS}"))

    def test_a_late_release_does_not_bring_a_removed_file_back(self):
        self.shell(f"for i in $(seq {REPEATS}); do : > x$i; rm x$i; done", self.root)
        with (self.root / "held").open("w") as held:
            held.write("written")
            (self.root / "held").unlink()
        self.assertEqual(os.listdir(self.root), [])
        self.sifs_mount.crash()
        self.assertEqual(os.listdir(self.root), [])

    def test_a_late_release_does_not_replace_a_newer_file_of_that_name(self):
        with (self.root / "x").open("w") as older:
            older.write("older")
            (self.root / "x").unlink()
            (self.root / "x").write_text("newer")
        self.sifs_mount.remount()
        self.assertEqual((self.root / "x").read_text(), "newer")

    def test_a_write_works_after_a_duplicate_was_closed(self):
        self.shell("exec 3> f 4>&3; echo a >&4; exec 4>&-; echo b >&3; exec 3>&-", self.root)
        self.sifs_mount.crash()
        self.assertEqual((self.root / "f").read_text(), "a\nb\n")

    def test_appending_keeps_what_the_file_held(self):
        held = {"small": b"held\n", "edge": b"e" * (16 * KIB - 2), "large": b"l" * 100 * KIB}
        for name, data in held.items():
            (self.root / name).write_bytes(data)
        self.sifs_mount.remount()
        self.shell("for f in *; do echo one >> $f; echo two >> $f; done", self.root)
        self.sifs_mount.remount()
        for name, data in held.items():
            self.assertEqual((self.root / name).read_bytes(), data + b"one\ntwo\n")

    def edit(self, script):
        file = self.root / "f"
        file.write_text("old\n")
        file.chmod(0o751)
        self.assertEqual(self.shell(f"{script} 2>&1", self.root), "")
        self.sifs_mount.remount()
        self.assertEqual((file.read_text(), file.stat().st_mode & 0o777), ("new\n", 0o751))
        self.assertEqual(os.listdir(self.root), ["f"])

    def test_sed_in_place_keeps_the_mode(self):
        self.edit("sed -i s/old/new/ f")

    def test_vim_leaves_no_swap_file(self):
        self.edit("vim.tiny -u NONE -i NONE -Nes -c 'set uc=1 swf | pre | s/old/new/ | wq' f")

    def test_cp_of_a_sparse_file_ends(self):
        with (self.root / "sparse").open("wb") as file:
            os.pwrite(file.fileno(), b"middle", 50 * GIB)
            file.truncate(100 * GIB)
        self.shell("cp sparse copy; cp copy ../outside; cp ../outside back", self.root)
        status = (self.root / "back").stat()
        self.assertEqual(status.st_size, 100 * GIB)
        self.assertLess(status.st_blocks * 512, 256 * KIB)
        with (self.root / "back").open("rb") as file:
            self.assertEqual(os.pread(file.fileno(), 8, 50 * GIB - 1), b"\0middle\0")

    def test_deleting_while_listing_empties_the_directory(self):
        directory = self.root / "d"
        directory.mkdir()
        for number in range(2000):
            os.mknod(directory / f"{number:060}")
        for entry in os.scandir(directory):
            os.unlink(entry)
        directory.rmdir()

    def test_a_file_is_there_after_plain_umount_and_an_immediate_mount(self):
        self.sifs_mount.unmount()
        (self.scratch / "source").write_bytes(self.random.randbytes(300 * KIB))
        umount = "umount" if os.geteuid() == 0 else "fusermount3 -u"
        self.shell(
            f"""
            sifs mount store mount
            for i in $(seq 10); do
                cp source mount/$i
                : > mount/empty$i
                {umount} mount
                sifs mount store mount
                cmp source mount/$i
                test -f mount/empty$i
            done
            sifs unmount mount
        """
        )

    def test_mounting_again_clears_the_dead_mount(self):
        (self.root / "f").write_text("kept")
        self.sifs_mount.kill()
        with self.assertErrno(errno.ENOTCONN):
            os.statvfs(self.root)
        self.sifs("mount", self.sifs_mount.store, self.root)
        self.assertEqual((self.root / "f").read_text(), "kept")
        self.sifs("unmount", self.root)
        self.assertFalse(harness.is_mounted(self.root))


if __name__ == "__main__":
    harness.main()
