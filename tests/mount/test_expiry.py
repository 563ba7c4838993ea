"""Lifetimes, through the kernel and its caches."""

import errno
import os
import time

import harness
from cli_support import NOBODY, CommandTest
from harness import KIB, MIB

TTL = "user.sifs.ttl"


def sleep_until(moment):
    """The kernel counts a name's time in its cache from when the program that asked runs again.
    The margin allows for that, and ends before a purge, a second later, would hide a mistake."""
    time.sleep(max(0, moment + 0.3 - time.time()))


class Expiry(CommandTest):
    def ttl(self, path):
        return self.sifs("ttl", path).stdout.rstrip("\n")

    def assert_gone(self, file):
        with self.assertErrno(errno.ENOENT):
            file.stat()
        with self.assertErrno(errno.ENOENT):
            file.read_bytes()
        self.assertNotIn(file.name, os.listdir(file.parent))

    def test_every_way_of_setting_it_ends_on_time(self):
        root = self.mount().path
        by_option = self.mount("ttl=1s").path / "f"
        (root / "tree" / "deep").mkdir(parents=True)
        self.sifs("ttl", root / "tree", "1s")
        files = [root / "command", root / "attribute", root / "tree/deep/f", by_option]
        for file in (*files, root / "kept"):
            file.write_text("1")
        # The kernel now holds these names with no limit in time, and must be told of one.
        self.sifs("ttl", root / "command", "1s")
        os.setxattr(root / "attribute", TTL, b"1s")
        self.sifs("put", root, "put", "--ttl", "1s")
        files.append(root / "put")
        end = time.time() + 1
        while time.time() < end:
            for file in files:
                file.exists()
                os.listdir(file.parent)
            time.sleep(0.02)
        sleep_until(end)
        for file in files:
            self.assert_gone(file)
        self.assertEqual(self.keys(root), ["kept"])
        self.assertTrue((root / "tree" / "deep").is_dir())

    def test_it_ends_on_time_if_the_file_is_renamed_at_once(self):
        root = self.mount().path
        files = [root / str(number) for number in range(50)]
        for file in files:
            (root / "new").write_text("1")
            os.setxattr(root / "new", TTL, b"2s")
            os.rename(root / "new", file)
        sleep_until(time.time() + 2)
        self.assertEqual([file for file in files if file.exists()], [])

    def test_it_counts_from_the_last_write(self):
        file = self.mount("ttl=2s").path / "f"
        file.write_text("1")
        first_end = time.time() + 2
        time.sleep(1)
        with open(file, "a") as appended:
            second_start = time.time()
            appended.write("2")
        second_end = time.time() + 2
        sleep_until(first_end)
        # On a loaded machine the second lifetime may be over too by the time we look.
        self.assertTrue(file.exists() or time.time() >= second_start + 2)
        sleep_until(second_end)
        self.assert_gone(file)

    def test_an_old_modification_time_does_not_shorten_it(self):
        file = self.mount("ttl=1h").path / "f"
        file.write_text("1")
        os.utime(file, (0, 0))
        self.assertEqual(self.keys(file.parent), ["f"])

    def test_the_nearest_default_wins(self):
        mount = self.mount("ttl=3h")
        root = mount.path
        (root / "a" / "b" / "c").mkdir(parents=True)
        (root / "a" / "earlier").touch()
        self.sifs("ttl", root / "a", "2h")
        self.sifs("ttl", root / "a" / "b", "90m")
        for name in ("f", "a/f", "a/b/c/f"):
            (root / name).touch()
        self.sifs("put", root, "a/new/small")
        self.sifs("put", root, "a/new2/large", input=bytes(MIB))
        self.sifs("put", root, "a/own", "--ttl=7d", input=bytes(MIB))
        mount.remount("rw")
        expected = {"f": "3h", "a/earlier": "3h", "a/f": "2h", "a/b/c/f": "1h30m", "a": "2h"}
        expected |= {"a/new/small": "2h", "a/new2/large": "2h", "a/own": "7d", "a/b/c": "none"}
        self.assertEqual({name: self.ttl(root / name) for name in expected}, expected)

    def test_none_clears_it(self):
        root = self.mount().path
        for name, clear in (
            ("command", lambda file: self.sifs("ttl", file, "none")),
            ("attribute", lambda file: os.removexattr(file, TTL)),
        ):
            self.sifs("put", root, name, "--ttl=1h")
            clear(root / name)
            self.assertEqual(self.ttl(root / name), "none")
            with self.assertErrno(errno.ENODATA):
                os.getxattr(root / name, TTL)

    def test_the_attribute_is_not_listed_or_copied(self):
        root = self.mount().path
        self.sifs("put", root, "a", "--ttl=1h")
        self.assertEqual(os.getxattr(root / "a", TTL), b"1h")
        self.assertEqual(os.listxattr(root / "a"), [])
        self.command("cp", "-a", root / "a", root / "b")
        self.assertEqual(self.ttl(root / "b"), "none")

    def test_the_command_works_without_attributes(self):
        file = self.mount("noxattr").path / "f"
        file.touch()
        self.assertEqual(self.ttl(file), "none")
        self.sifs("ttl", file, "1h")
        self.assertEqual(self.ttl(file), "1h")
        self.sifs("ttl", file, "1ms")
        sleep_until(time.time())
        self.assert_gone(file)

    def test_mistakes(self):
        root = self.mount().path
        self.sifs("put", root, "a", "--ttl=1h")
        for lifetime in ("soon", "0", "1M"):
            self.refused("ttl", root / "a", lifetime, saying="not a lifetime", status=2)
            with self.assertErrno(errno.EINVAL):
                os.setxattr(root / "a", TTL, lifetime.encode())
        self.refused("ttl", root / "absent", saying="No such file")
        self.refused("ttl", self.scratch, "1h", saying="not on a sifs mount")
        self.assertEqual(self.ttl(root / "a"), "1h")

    @harness.needs_root
    def test_only_a_user_who_may_write_a_file_may_end_it(self):
        file = self.mount("allow_other").path / "f"
        file.touch()
        self.refused("ttl", file, "1h", saying="Permission denied", **self.as_user(NOBODY))
        os.chown(file, NOBODY, NOBODY)
        self.sifs("ttl", file, "1h", **self.as_user(NOBODY))

    def test_an_open_descriptor_keeps_working(self):
        root = self.mount().path
        value = self.random.randbytes(200 * KIB)
        (root / "f").write_bytes(value)
        with open(root / "f", "r+b", buffering=0) as file:
            self.sifs("ttl", root / "f", "1ms")
            sleep_until(time.time())
            self.assert_gone(root / "f")
            self.sifs("purge", root)
            self.sifs("compact", root)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            self.assertEqual(file.read(), value)
            file.write(b"more")
            self.assertEqual(os.fstat(file.fileno()).st_size, len(value) + 4)
        self.assert_gone(root / "f")

    def test_an_expired_name_is_free_and_its_directory_empty(self):
        root = self.mount().path
        for key in ("f", "d/f"):
            self.sifs("put", root, key, "--ttl=1ms", input="old")
        sleep_until(time.time())
        (root / "d").rmdir()
        with open(root / "f", "x") as file:
            file.write("new")
        self.sifs("purge", root)
        self.assertEqual((root / "f").read_text(), "new")

    def test_all_names_of_a_file_expire_together(self):
        root = self.mount().path
        self.shell("echo 1 > a; ln a b; echo 2 > c; ln c d; mv c e; ln e f; ls -l", cwd=root)
        for name in "ad":
            self.sifs("ttl", root / name, "1ms")
        sleep_until(time.time())
        for name in "abdef":
            self.assert_gone(root / name)

    def test_it_stays_gone_after_a_crash_and_uncovers_no_older_value(self):
        mount = self.mount()
        (mount.path / "f").write_text("immortal")
        self.sifs("put", mount.path, "f", "--ttl=1ms", input="mortal")
        sleep_until(time.time())
        for upkeep in ("stats", "purge", "compact"):
            self.sifs(upkeep, mount.path)
            mount.crash()
            self.assert_gone(mount.path / "f")

    def test_space_returns_unasked(self):
        mount = self.mount("ttl=500ms", "max_file_size=256K")
        (mount.path / "large").write_bytes(self.random.randbytes(4 * MIB))
        for number in range(200):
            (mount.path / str(number)).write_bytes(self.random.randbytes(10 * KIB))
        harness.wait_until(lambda: harness.disk_bytes(mount.store / "data") < MIB, "the space", 90)
        harness.wait_until(lambda: mount.stats()["live_bytes"] < KIB, "the last file", 90)

    def test_purge_prints_the_keys_and_drops_the_chunks(self):
        store = self.scratch / "store"
        self.sifs("put", store, "kept", "--ttl=1h")
        # A command that a slow disk holds up for a second purges unasked, and so comes first.
        for _ in range(5):
            self.sifs("put", store, "d/large", "--ttl=1ms", input=self.random.randbytes(MIB))
            self.sifs("put", store, "new\nline", "--ttl=1ms")
            sleep_until(time.time())
            self.assertEqual(self.keys(store), ["kept"])
            self.refused("get", store, "d/large", saying="no such key")
            purged = self.sifs("purge", store).stdout.splitlines()
            if len(purged) >= 2:
                break
        self.assertEqual(sorted(purged), ["d/large", r"new\nline"])
        self.assertEqual(self.sifs("purge", store).stdout, "")
        self.assertLess(self.mount(store=store).stats()["live_bytes"], KIB)


if __name__ == "__main__":
    harness.main()
