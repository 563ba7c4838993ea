"""Users other than root: mounting through fusermount3, and getting only what the modes allow."""

import errno
import os
import shutil
import stat
from pathlib import Path

import harness
import system

OWNER, OTHER = 61001, 61002


@harness.needs_root
class Unprivileged(harness.MountTest):
    """Each test has its own /dev/fuse, fuse.conf and passwd, in the harness's mount namespace."""

    def setUp(self):
        super().setUp()
        self.require_private_mounts()
        private = self.scratch / "private"
        private.mkdir()
        self.command("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", private)
        os.mknod(private / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
        (private / "fuse").chmod(0o666)
        (private / "fuse.conf").write_text("")
        users = "".join(f"user{uid}:x:{uid}:{uid}::/:/bin/sh\n" for uid in (OWNER, OTHER))
        (private / "passwd").write_text(Path("/etc/passwd").read_text() + users)
        for covered in map(Path, ("/dev/fuse", "/etc/fuse.conf", "/etc/passwd")):
            self.command("mount", "--bind", private / covered.name, covered)
            self.addCleanup(harness.detach, covered)
        self.fuse_conf = private / "fuse.conf"

        # The build may lie where other users cannot go.
        shutil.copy(harness.SIFS, private / "sifs")
        self.environment = {**os.environ, "PATH": f"{private}:/usr/bin:/bin", "LC_ALL": "C"}
        self.home = self.scratch / "home"
        self.home.mkdir()
        os.chown(self.home, OWNER, OWNER)

    def run_as(self, uid, script, status=0):
        options = {"user": uid, "group": uid, "extra_groups": [], "env": self.environment}
        return self.shell(f"exec 2>&1; {script}", self.home, status=status, **options)

    def test_a_user_mounts_uses_and_unmounts(self):
        self.run_as(OWNER, "mkdir dir; sifs mount store dir; echo mine > dir/a; sifs stats dir")
        self.assertEqual(self.run_as(OWNER, "stat -c %u dir dir/a").split(), [str(OWNER)] * 2)
        self.assertIn("Permission denied", self.run_as(OTHER, "cat dir/a", status=1))
        self.assertIn("Permission denied", self.run_as(OTHER, "ls store", status=2))
        self.run_as(OWNER, "fusermount3 -u dir; sifs mount store dir")
        self.assertEqual(self.run_as(OWNER, "cat dir/a; sifs unmount dir"), "mine\n")
        self.assertFalse(harness.is_mounted(self.home / "dir"))

    def test_a_user_clears_a_dead_mount(self):
        output = self.run_as(
            OWNER,
            """
            mkdir dir; sifs mount -f store dir > /dev/null 2>&1 &
            until mountpoint -q dir; do kill -0 $!; sleep 0.02; done
            echo kept > dir/a
            kill -9 $!; wait $! 2> /dev/null || true
            sifs mount store dir; cat dir/a; sifs unmount dir
            """,
        )
        self.assertEqual(output.splitlines()[-1], "kept")

    def test_allow_other_needs_leave_and_then_follows_the_modes(self):
        mount = "mkdir -p dir; sifs mount store dir -o allow_other"
        self.assertIn("user_allow_other", self.run_as(OWNER, mount, status=1))
        self.fuse_conf.write_text("user_allow_other\n")
        self.run_as(OWNER, f"{mount}; echo open > dir/open; umask 77; echo closed > dir/closed")
        self.assertEqual(self.run_as(OTHER, "cat dir/open"), "open\n")
        for script in ("cat dir/closed", "echo x >> dir/open", "touch dir/new", "rm -f dir/open"):
            self.assertIn("Permission denied", self.run_as(OTHER, script, status=1))
        self.run_as(OWNER, "sifs unmount dir")


@harness.needs_root
class Permissions(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.sifs_mount = self.mount("allow_other")
        self.root = self.sifs_mount.path
        self.root.chmod(0o777)
        self.file = self.root / "file"

    def do(self, uid, function, *arguments):
        system.Child(function, *arguments, uid=uid).join()

    def refuse(self, uid, number, function, *arguments):
        def attempt():
            with self.assertErrno(number):
                function(*arguments)

        self.do(uid, attempt)

    def test_a_new_file_belongs_to_its_maker_who_alone_may_change_it(self):
        self.do(OWNER, self.file.write_text, "mine")
        self.sifs_mount.remount()
        self.assertEqual((self.file.stat().st_uid, self.file.stat().st_gid), (OWNER, OWNER))
        self.do(OTHER, self.file.read_text)
        self.refuse(OTHER, errno.EACCES, self.file.write_text, "theirs")
        self.refuse(OTHER, errno.EACCES, os.truncate, self.file, 0)
        self.refuse(OTHER, errno.EACCES, os.setxattr, self.file, "user.a", b"")
        self.refuse(OTHER, errno.EPERM, self.file.chmod, 0o777)
        self.refuse(OTHER, errno.EPERM, os.utime, self.file, (0, 0))
        self.refuse(OWNER, errno.EPERM, os.chown, self.file, OTHER, -1)

    def test_a_change_of_mode_takes_effect_at_once(self):
        (self.root / "d").mkdir()
        (self.root / "d/file").write_text("x")
        self.do(OTHER, (self.root / "d/file").read_text)
        (self.root / "d").chmod(0o700)
        self.refuse(OTHER, errno.EACCES, (self.root / "d/file").read_text)

    def test_a_sticky_directory_protects_other_users_files(self):
        self.root.chmod(0o1777)
        self.do(OWNER, self.file.touch)
        self.refuse(OTHER, errno.EPERM, self.file.unlink)
        self.refuse(OTHER, errno.EPERM, self.file.rename, self.root / "taken")
        self.do(OWNER, self.file.unlink)

    def test_a_setgid_directory_hands_its_group_down(self):
        os.chown(self.root, 0, OTHER)
        self.root.chmod(0o2777)
        self.do(OWNER, self.file.touch)
        self.do(OWNER, (self.root / "d").mkdir)
        self.assertEqual([path.stat().st_gid for path in self.root.iterdir()], [OTHER] * 2)
        self.assertTrue((self.root / "d").stat().st_mode & stat.S_ISGID)

    def test_changing_a_file_clears_setuid_and_setgid(self):
        def append():
            with self.file.open("a") as file:
                file.write("x")

        def allocate():
            with self.file.open("a") as file:
                system.fallocate(file.fileno(), 0, 0, 100)

        for name, uid, change in [
            ("write", OTHER, append),
            ("truncate", OTHER, lambda: os.truncate(self.file, 1)),
            ("O_TRUNC", OTHER, lambda: self.file.open("w").close()),
            ("fallocate", OTHER, allocate),
            ("chown", 0, lambda: os.chown(self.file, OWNER, OWNER)),
        ]:
            with self.subTest(name):
                self.file.write_text("program")
                self.file.chmod(0o6777)
                self.do(uid, change)
                self.assertEqual(stat.S_IMODE(self.file.stat().st_mode), 0o777)
                self.sifs_mount.remount()
                self.assertEqual(stat.S_IMODE(self.file.stat().st_mode), 0o777)

    def test_trusted_attributes_are_for_root_alone(self):
        self.file.touch()
        os.setxattr(self.file, "trusted.a", b"1")
        self.assertEqual(os.listxattr(self.file), ["trusted.a"])
        self.do(OTHER, lambda: self.assertEqual(os.listxattr(self.file), []))


if __name__ == "__main__":
    harness.main()
