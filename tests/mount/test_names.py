"""Names and attributes behave as on ext4. Each test ends by checking that a remount changes
nothing."""

import errno
import os
import socket
import stat
import struct
import time
from pathlib import Path

import harness
import system
import trees
from harness import KIB


class Base(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.sifs_mount = self.mount("dev") if os.geteuid() == 0 else self.mount()
        os.chdir(self.sifs_mount.path)

    def remount(self):
        """Checks that every attribute, down to inode numbers, outlives the daemon."""
        os.chdir("/")
        before = trees.describe(self.sifs_mount.path, exact=True)
        self.sifs_mount.remount()
        trees.assert_same(before, trees.describe(self.sifs_mount.path, exact=True))
        os.chdir(self.sifs_mount.path)

    def tearDown(self):
        self.remount()


class Links(Base):
    def test_hard_links_share_one_file(self):
        for size in (5, 100 * KIB):
            data = self.random.randbytes(size)
            Path("a").write_bytes(data)
            os.makedirs("d", exist_ok=True)
            os.link("a", "d/b")
            os.link("d/b", "c")
            self.remount()
            self.assertTrue(os.path.samefile("a", "d/b"))
            with open("c", "ab") as file:
                file.write(b"more")
            os.chmod("d/b", 0o600)
            self.assertEqual((os.stat("a").st_nlink, os.stat("a").st_mode & 0o777), (3, 0o600))
            os.unlink("a")
            os.unlink("c")
            self.remount()
            self.assertEqual(os.stat("d/b").st_nlink, 1)
            self.assertEqual(Path("d/b").read_bytes(), data + b"more")
            os.unlink("d/b")

    def test_links_that_are_refused(self):
        os.mkdir("d")
        Path("a").touch()
        with self.assertErrno(errno.EPERM):
            os.link("d", "e")
        with self.assertErrno(errno.EEXIST):
            os.link("a", "d")
        with self.assertErrno(errno.EXDEV):
            os.link("a", self.scratch / "outside")

    def test_symbolic_links_keep_any_target(self):
        targets = [b"a", b"/no/such/place", b"\xff\n/../.", b"x" * 4095]
        for number, target in enumerate(targets):
            os.symlink(target, str(number))
        self.remount()
        for number, target in enumerate(targets):
            self.assertEqual(os.readlink(b"%d" % number), target)
            self.assertEqual(os.lstat(str(number)).st_size, len(target))
        Path("0").write_text("through the link")
        self.assertEqual(Path("a").read_text(), "through the link")

    def test_a_directory_counts_its_subdirectories(self):
        os.makedirs("a/x")
        os.makedirs("a/y")
        os.mkdir("b")
        self.assertEqual([os.stat(name).st_nlink for name in (".", "a", "b")], [4, 4, 2])
        os.rename("a/x", "b/x")
        os.rmdir("a/y")
        self.remount()
        self.assertEqual([os.stat(name).st_nlink for name in (".", "a", "b")], [4, 2, 3])

    def test_inode_numbers_stay_distinct_across_restarts(self):
        for round_ in range(3):
            for number in range(5):
                Path(f"{round_}-{number}").write_text("x")
            os.chdir("/")
            self.sifs_mount.crash() if round_ % 2 else self.sifs_mount.remount()
            os.chdir(self.sifs_mount.path)
        self.assertEqual(len({os.stat(name).st_ino for name in os.listdir()}), 15)


class SpecialFiles(Base):
    def test_a_fifo_carries_data(self):
        os.mkfifo("fifo")
        self.remount()
        self.assertEqual(self.shell("echo through > fifo & cat fifo", Path.cwd()), "through\n")

    def test_a_socket_takes_a_connection(self):
        with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
            server.bind("socket")
            server.listen()
            client.connect("socket")
        self.assertTrue(stat.S_ISSOCK(os.stat("socket").st_mode))

    @harness.needs_root
    def test_device_nodes_keep_their_numbers(self):
        os.mknod("zero", stat.S_IFCHR | 0o600, os.stat("/dev/zero").st_rdev)
        os.mknod("block", stat.S_IFBLK | 0o600, os.makedev(4095, 1048575))
        self.remount()
        self.assertEqual(os.stat("block").st_rdev, os.makedev(4095, 1048575))
        with open("zero", "rb") as zero:
            self.assertEqual(zero.read(3), bytes(3))


class Names(Base):
    def test_any_bytes_are_kept_exactly(self):
        names = [bytes([byte]) for byte in range(1, 256) if byte not in b"./"]
        names += [b"...", b"a ", b"a\n", b"\xff" * 255, "\u00e9".encode(), "e\u0301".encode()]
        for name in names:
            with open(name, "xb") as file:
                file.write(name)
        self.remount()
        self.assertEqual(sorted(os.listdir(b".")), sorted(names))
        for name in names:
            self.assertEqual(Path(os.fsdecode(name)).read_bytes(), name)

    def test_a_name_past_255_bytes_is_too_long(self):
        long = "x" * 256
        Path("a").touch()
        for call in (os.stat, os.mkdir, os.mkfifo, os.unlink, lambda name: open(name, "w")):
            with self.assertErrno(errno.ENAMETOOLONG):
                call(long)
        for call in (os.rename, os.link, os.symlink):
            with self.assertErrno(errno.ENAMETOOLONG):
                call("a", long)

    def test_a_tree_may_be_deeper_than_a_path_is_long(self):
        for _ in range(100):
            os.mkdir("d" * 200)
            os.chdir("d" * 200)
        Path("deep").write_text("deep")
        os.chdir("/")
        self.sifs_mount.remount()
        os.chdir(self.sifs_mount.path)
        self.assertEqual(self.command("find", "-type", "f", "-printf", "%s").stdout, "4")
        self.command("rm", "-r", "d" * 200)

    def test_nothing_can_be_made_in_a_removed_directory(self):
        os.mkdir("gone")
        os.chdir("gone")
        os.rmdir("../gone")
        self.assertEqual(os.stat(".").st_nlink, 0)
        with self.assertErrno(errno.ENOENT):
            os.mkdir("orphan")


class Rename(Base):
    def test_over_a_file_that_is_open(self):
        old, new = self.random.randbytes(100 * KIB), self.random.randbytes(70 * KIB)
        Path("target").write_bytes(old)
        Path("source").write_bytes(new)
        self.remount()
        with open("target", "rb") as replaced:
            os.rename("source", "target")
            self.sifs("compact", self.sifs_mount.path)
            self.assertEqual(os.fstat(replaced.fileno()).st_nlink, 0)
            self.assertEqual(replaced.read(), old)
        self.assertEqual(os.listdir(), ["target"])
        self.assertEqual(Path("target").read_bytes(), new)

    def test_a_file_that_is_being_written(self):
        os.mkdir("d")
        with open("a", "wb", buffering=0) as file:
            file.write(b"before ")
            os.rename("a", "d/b")
            os.rename("d", "e")
            file.write(b"after")
        self.remount()
        self.assertEqual(os.listdir(), ["e"])
        self.assertEqual(Path("e/b").read_text(), "before after")

    def test_over_a_directory(self):
        os.makedirs("a/inside")
        os.makedirs("full/inside")
        os.mkdir("empty")
        Path("file").touch()
        for old, new, number in [
            ("a", "full", errno.ENOTEMPTY),
            ("a", "file", errno.ENOTDIR),
            ("file", "empty", errno.EISDIR),
            ("a", "a/inside/a", errno.EINVAL),
        ]:
            with self.assertErrno(number):
                os.rename(old, new)
        os.rename("a", "empty")
        self.assertEqual(os.listdir("empty"), ["inside"])

    def test_between_two_links_to_one_file_does_nothing(self):
        Path("a").touch()
        os.link("a", "b")
        os.rename("a", "b")
        self.assertEqual(sorted(os.listdir()), ["a", "b"])

    def test_noreplace(self):
        Path("a").write_text("a")
        Path("b").write_text("b")
        with self.assertErrno(errno.EEXIST):
            system.rename(Path("a"), Path("b"), system.RENAME_NOREPLACE)
        system.rename(Path("a"), Path("c"), system.RENAME_NOREPLACE)
        self.assertEqual(Path("b").read_text() + Path("c").read_text(), "ba")

    def test_exchange(self):
        os.makedirs("left/directory/inside")
        os.mkdir("right")
        Path("right/file").write_text("file")
        system.rename(Path("left/directory"), Path("right/file"), system.RENAME_EXCHANGE)
        self.remount()
        self.assertEqual(Path("left/directory").read_text(), "file")
        self.assertEqual(os.listdir("right/file"), ["inside"])
        self.assertEqual([os.stat(name).st_nlink for name in ("left", "right")], [2, 3])
        with self.assertErrno(errno.ENOENT):
            system.rename(Path("left"), Path("absent"), system.RENAME_EXCHANGE)

    def test_a_whiteout_is_refused(self):
        Path("a").touch()
        with self.assertErrno(errno.EINVAL, errno.EPERM):
            system.rename(Path("a"), Path("b"), system.RENAME_WHITEOUT)

    def test_a_full_directory_logs_no_more_than_an_empty_one(self):
        os.mkdir("full")
        for number in range(500):
            Path(f"full/{number}").write_text("x")

        def logged():
            self.remount()
            return sum(file.stat().st_size for file in self.sifs_mount.store.glob("data/*.log"))

        before = logged()
        os.rename("full", "moved")
        self.assertLess(logged() - before, KIB)


class Times(Base):
    def changes(self, name, action):
        """Which of mtime and ctime an action moves on."""
        before = os.lstat(name)
        time.sleep(0.02)
        action()
        after = os.lstat(name)
        return "m" * (after.st_mtime_ns > before.st_mtime_ns) + "c" * (
            after.st_ctime_ns > before.st_ctime_ns
        )

    def test_nanoseconds_and_far_dates_are_kept(self):
        times = [(1, 999_999_999), (-86_400_000_000_123, 10_000_000_000_123_456_789 // 2)]
        for number, pair in enumerate(times):
            Path(str(number)).touch()
            os.utime(str(number), ns=pair)
        self.remount()
        for number, pair in enumerate(times):
            status = os.stat(str(number))
            self.assertEqual((status.st_atime_ns, status.st_mtime_ns), pair)

    def test_a_time_set_on_an_open_file_outlives_its_close(self):
        with open("a", "wb", buffering=0) as file:
            file.write(b"as cp -p does")
            os.utime(file.fileno(), ns=(5, 7))
        self.remount()
        self.assertEqual(os.stat("a").st_mtime_ns, 7)

    def test_what_moves_a_files_times(self):
        Path("a").write_text("1")
        for expected, action in [
            ("mc", lambda: self.shell("echo 2 >> a", Path.cwd())),
            ("mc", lambda: os.truncate("a", 1)),
            ("mc", lambda: open("a", "w").close()),
            ("mc", lambda: open("a", "w").close()),
            ("c", lambda: os.chmod("a", 0o600)),
            ("c", lambda: os.link("a", "b")),
            ("c", lambda: os.rename("b", "c")),
            ("c", lambda: os.unlink("c")),
            ("c", lambda: os.setxattr("a", "user.a", b"")),
            ("", lambda: Path("a").read_text()),
            ("", lambda: open("a", "a").close()),
        ]:
            self.assertEqual(self.changes("a", action), expected, action)

    def test_what_moves_a_parents_times(self):
        os.mkdir("d")
        for expected, action in [
            ("mc", lambda: Path("d/a").write_text("1")),
            ("", lambda: Path("d/a").write_text("2")),
            ("mc", lambda: os.link("d/a", "d/b")),
            ("mc", lambda: os.rename("d/b", "b")),
            ("mc", lambda: os.rename("b", "d/b")),
            ("mc", lambda: os.unlink("d/b")),
            ("mc", lambda: os.mkdir("d/e")),
            ("mc", lambda: os.rmdir("d/e")),
            ("mc", lambda: os.symlink("a", "d/s")),
        ]:
            self.assertEqual(self.changes("d", action), expected, action)
            self.remount()


class ExtendedAttributes(Base):
    def test_set_get_list_and_remove(self):
        Path("file").write_text("content")
        os.mkdir("directory")
        values = {"user.empty": b"", "user.bytes": bytes(range(256)), "user." + "n" * 250: b"long"}
        for name in ("file", "directory", "."):
            for key, value in values.items():
                os.setxattr(name, key, value)
            self.remount()
            self.assertEqual({key: os.getxattr(name, key) for key in os.listxattr(name)}, values)
            os.removexattr(name, "user.bytes")
            for call in (os.getxattr, os.removexattr):
                with self.assertErrno(errno.ENODATA):
                    call(name, "user.bytes")

    def test_create_and_replace(self):
        Path("a").touch()
        with self.assertErrno(errno.ENODATA):
            os.setxattr("a", "user.a", b"1", os.XATTR_REPLACE)
        os.setxattr("a", "user.a", b"2", os.XATTR_CREATE)
        with self.assertErrno(errno.EEXIST):
            os.setxattr("a", "user.a", b"3", os.XATTR_CREATE)
        self.assertEqual(os.getxattr("a", "user.a"), b"2")

    def test_they_follow_the_file_through_a_rewrite_a_link_and_a_rename(self):
        Path("a").touch()
        os.setxattr("a", "user.a", b"kept")
        Path("a").write_bytes(bytes(100 * KIB))
        os.link("a", "b")
        os.rename("b", "c")
        self.remount()
        self.assertEqual(os.getxattr("c", "user.a"), b"kept")

    def test_limits(self):
        Path("a").touch()
        largest = self.random.randbytes(64 * KIB)
        os.setxattr("a", "user.a", largest)
        with self.assertErrno(errno.ENOSPC):
            os.setxattr("a", "user.b", largest)
        with self.assertErrno(errno.EOPNOTSUPP):
            os.setxattr("a", "unknown.a", b"")
        self.assertEqual(harness.libc.getxattr(b"a", b"user.a", None, 0), 64 * KIB)
        self.assertEqual(os.getxattr("a", "user.a"), largest)

    def test_an_access_control_list_is_refused_rather_than_ignored(self):
        Path("a").touch()
        entries = [(0x01, 6, -1), (0x02, 0, 1234), (0x04, 4, -1), (0x10, 4, -1), (0x20, 4, -1)]
        value = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
        with self.assertErrno(errno.EOPNOTSUPP):
            os.setxattr("a", "system.posix_acl_access", value)

    def test_a_label_is_unsupported_until_one_is_set(self):
        Path("a").touch()
        with self.assertErrno(errno.EOPNOTSUPP):
            os.getxattr("a", "security.selinux")
        with self.assertErrno(errno.ENODATA):
            os.getxattr("a", "security.other")
        if os.geteuid() == 0:
            os.setxattr("a", "security.selinux", b"label")
            self.assertEqual(os.getxattr("a", "security.selinux"), b"label")

    def test_noxattr(self):
        path = self.mount("noxattr").path
        with self.assertErrno(errno.EOPNOTSUPP):
            os.setxattr(path, "user.a", b"")


if __name__ == "__main__":
    harness.main()
