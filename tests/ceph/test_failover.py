"""A store on CephFS, passed between two hosts. Run it through tools/test-ceph."""

import contextlib
import errno
import itertools
import os
import subprocess
import sys
import time

import harness
import trees
from hosts import CephTest

NAMES = [f"file{number}" for number in range(50)]

# Rollovers and compactions go on all the time.
BUSY = "max_file_size=256K"


def write_versions(top, first):
    """Gives each name in turn the next version, until a call fails."""
    for version in itertools.count(first):
        name = NAMES[version % len(NAMES)]
        with open(os.path.join(top, name), "wb") as file:
            file.write(trees.content(name, version, 100 + version * 7919 % 40_000))
            file.flush()
            if version % 3 == 0:
                os.fsync(file.fileno())
        # Changes are logged in order, so one sync covers those before it.
        if version % 3 == 0:
            print(version, flush=True)


class Writer:
    """A process of its own, because a call on a host that is cut off never returns."""

    def __init__(self, top, first):
        self.synced = first - 1
        command = [sys.executable, __file__, "--write", top, str(first)]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def await_syncs(self, count):
        for _ in range(count):
            line = self.process.stdout.readline()
            if not line:
                raise AssertionError(f"the writer failed:\n{self.process.stderr.read().decode()}")
            self.synced = int(line)

    def await_failure(self):
        """Returns the last version that it was told is synced."""
        with self.process:
            return max([self.synced, *map(int, self.process.stdout)])


class Failover(CephTest):
    def assert_has_versions(self, top, synced):
        """Returns the newest version there."""
        found = [trees.version_of(name, (top / name).read_bytes()) for name in NAMES]
        self.assertGreaterEqual(max(found), synced)
        self.assertEqual(sorted(found), list(range(max(found) + 1 - len(NAMES), max(found) + 1)))
        return max(found)

    def test_the_commands_in_the_docs(self):
        for host in (self.first, self.second):
            self.run_docs("host", CEPHFS=host.client.path, LOCAL=host.local)
            with open(host.local / "mail" / "letter", "a") as letter:
                letter.write(f"{host.local.name}\n")
                letter.flush()
                os.fsync(letter.fileno())
            if host is self.first:
                host.client.die()
                self.evict(host)
        self.assertEqual((self.second.local / "mail" / "letter").read_text(), "first\nsecond\n")
        self.assertFalse((self.second.client.path / "mail.sifs" / "index").exists())
        self.sifs("unmount", self.second.local / "mail")

    def test_one_host_at_a_time(self):
        mount = self.first.mount()
        (mount.path / "a").write_text("1")
        (self.second.local / "mount").mkdir()
        said = self.sifs("mount", self.second.store, self.second.local / "mount", status=1)
        self.assertIn("in use", said.stderr)
        self.assertEqual(mount.stats()["files"], 1)
        mount.unmount()
        self.assertEqual((self.second.mount().path / "a").read_text(), "1")

    def test_a_takeover_has_every_synced_write(self):
        mount, newest = self.first.mount(BUSY), -1
        for host, heir in [(self.first, self.second), (self.second, self.first)] * 3:
            writer = Writer(mount.path, newest + 1)
            writer.await_syncs(self.random.randrange(30, 100))
            time.sleep(self.random.random() / 20)
            host.client.die()
            mount.kill()
            synced = writer.await_failure()
            self.evict(host)
            mount = heir.mount(BUSY)
            newest = self.assert_has_versions(mount.path, synced)
            host.boot()
        mount.unmount()
        self.sifs("check", self.second.store)

    def test_a_host_that_was_cut_off_comes_back_and_does_no_harm(self):
        zombie = self.first.mount(BUSY)
        writer = Writer(zombie.path, 0)
        writer.await_syncs(self.random.randrange(30, 100))
        time.sleep(self.random.random() / 20)
        self.first.client.cut_off()
        self.evict(self.first)

        heir = self.second.mount(BUSY)
        newest = self.assert_has_versions(heir.path, writer.synced)
        for name in NAMES[:10]:
            (heir.path / f"new {name}").write_bytes(self.random.randbytes(30_000))
        expected = trees.describe(heir.path)
        heir.unmount()
        stored = trees.describe(self.second.store)

        self.first.client.come_back()
        self.assertLessEqual(writer.await_failure(), newest, "a sync succeeded after the eviction")
        with contextlib.suppress(OSError):
            self.shell("echo lost > late; sync late", cwd=zombie.path, status=None)
        with self.assertErrno(errno.EROFS):
            (zombie.path / "directory").mkdir()
        self.sifs("compact", zombie.path, status=1)
        zombie.daemon.terminate()
        self.assertEqual(zombie.wait(), 1, zombie.log())

        # A new client has nothing cached.
        self.first.client.die()
        self.first.boot()
        trees.assert_same(trees.describe(self.first.store), stored)
        trees.assert_same(trees.describe(self.first.mount().path), expected)

    def test_an_idle_host_that_was_evicted_cannot_write_to_the_store_of_its_heir(self):
        zombie = self.first.mount("sync_writes")
        (zombie.path / "a").write_text("first")
        self.evict(self.first)
        heir = self.second.mount("sync_writes")
        (heir.path / "a").write_text("second")
        for _ in range(2):
            with self.assertRaises(OSError):
                (zombie.path / "a").write_text("zombie")
        zombie.daemon.terminate()
        zombie.wait()
        self.assertEqual(heir.stats()["files"], 1)
        heir.crash()
        self.assertEqual((heir.path / "a").read_text(), "second")

    def visit(self, host, store=None, **changes):
        """Mounts, and returns what was there and whether the index was rebuilt."""
        mount = host.mount(store=store)
        found = {path.name: path.read_text() for path in mount.path.iterdir()}
        rebuilt = mount.stats()["index_rebuilds"] > 0
        for name, text in changes.items():
            (mount.path / name).write_text(text)
        mount.unmount()
        return found, rebuilt

    def test_a_local_index_is_reused_unless_it_is_stale(self):
        self.visit(self.first, a="1")
        self.assertEqual(self.visit(self.first), ({"a": "1"}, False))
        self.assertEqual(self.visit(self.second, a="2", b="2"), ({"a": "1"}, True))
        self.assertEqual(self.visit(self.first), ({"a": "2", "b": "2"}, True))

    def test_the_index_of_another_store_is_rebuilt(self):
        other, snapshot = self.first.client.path / "other", self.first.client.path / "snapshot"
        self.visit(self.first, a="1")
        self.visit(self.first, store=other, b="1")
        self.assertEqual(self.visit(self.first), ({"a": "1"}, True))
        self.sifs("snapshot", self.first.store, snapshot, "-o", f"index_dir={self.first.index}")
        self.assertEqual(self.visit(self.first, store=snapshot, a="2"), ({"a": "1"}, True))
        self.assertEqual(self.visit(self.first), ({"a": "1"}, True))

    def test_one_host_restores_what_the_other_backs_up(self):
        mount = self.first.mount(BUSY)
        for generation in ("1", "2"):
            (mount.path / generation).write_bytes(self.random.randbytes(1_000_000))
            self.sifs("backup", mount.path, self.first.client.path / "archive")
            copy = self.second.client.path / generation
            self.sifs("restore", self.second.client.path / "archive", copy)
            restored = self.second.mount(store=copy)
            trees.assert_same(trees.describe(restored.path), trees.describe(mount.path))
            restored.unmount()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_versions(sys.argv[2], int(sys.argv[3]))
    else:
        harness.main()
