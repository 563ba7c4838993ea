"""The format on disk: sifs-format(5) is true, and the fixtures of format 1 can be read."""

import errno
import os
import re
import shutil
import stat
import time
from pathlib import Path

import format_parser
import harness
from format_parser import CONTINUES, EXPIRES, LOST, TOMBSTONE

FIXTURES = harness.ROOT / "tests/fixtures/format-1"


def repeated(word: bytes, length: int) -> bytes:
    return (word * (length // len(word) + 1))[:length]


# The content of all but directories. None stands for content that is lost.
CLOSED = {
    b"a/after rename": b"renamed",
    b"a/b/\xff\n name": b"odd",
    b"a/first": b"two names",
    b"device": b"",
    b"empty": b"",
    b"fifo": b"",
    b"large": repeated(b"large ", 40000),
    b"lasting": b"lasting",
    b"lost": None,
    b"plain": repeated(b"plain ", 600),
    b"rewritten": b"new",
    b"second": b"two names",
    b"symlink": b"a/first",
    b"zstd": repeated(b"zstd ", 5000),
}
KILLED = CLOSED | {
    b"lz4": repeated(b"lz4 ", 4000),
    b"sparse": bytes(100000) + b"end",
    b"undone": repeated(b"kept ", 20000),
    b"unsynced": b"after the summary",
}


def parse_tree(store: Path) -> dict[bytes, format_parser.File]:
    return format_parser.Store(store).tree(time.time_ns() // 10**6)


def contents(tree: dict[bytes, format_parser.File]) -> dict[bytes, bytes | None]:
    return {path: file.content for path, file in tree.items() if not stat.S_ISDIR(file.mode)}


def read_content(path: bytes, mode: int) -> bytes | None:
    if not stat.S_ISREG(mode):
        return os.readlink(path) if stat.S_ISLNK(mode) else b""
    try:
        return Path(os.fsdecode(path)).read_bytes()
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return None


def read_tree(top: Path) -> dict[bytes, format_parser.File]:
    paths = [b""]
    for parent, directories, files in os.walk(bytes(top)):
        paths += [os.path.relpath(parent + b"/" + name, bytes(top)) for name in directories + files]
    tree = {}
    for path in paths:
        full = os.path.join(bytes(top), path)
        st = os.lstat(full)
        tree[path] = format_parser.File(
            *(st.st_ino, st.st_mode, st.st_nlink, st.st_uid, st.st_gid, st.st_rdev),
            (st.st_atime_ns, st.st_mtime_ns, st.st_ctime_ns),
            st.st_blocks,
            {name: os.getxattr(full, name) for name in os.listxattr(full, follow_symlinks=False)},
            read_content(full, st.st_mode),
        )
    return tree


class Page(harness.MountTest):
    def test_the_example_is_a_store(self):
        page = (harness.ROOT / "man/sifs-format.5").read_text().partition(".Sh EXAMPLES")[2]
        store = self.scratch / "store"
        (store / "data").mkdir(parents=True)
        for names, dump in re.findall(r"^\.Pa ([^\n]*) :\n\.Bd -literal\n(.*?)^\.Ed", page, re.M | re.S):
            data = bytes.fromhex("".join(line.partition("  ")[0] for line in dump.splitlines()))
            for name in names.split(" , "):
                (store / name).write_bytes(data)
        self.assertEqual(contents(parse_tree(store)), {b"a": b"hi\n"})
        self.assertIn("no damage", self.sifs("check", store).stdout)
        self.assertEqual(self.sifs("get", store, "a").stdout, "hi\n")

    def change_at_random(self, top: Path) -> None:
        for _ in range(150):
            path = top / f"d{self.random.randrange(3)}" / f"{self.random.randrange(60)}"
            path.parent.mkdir(exist_ok=True)
            length = self.random.choice((0, 10, 900, 17000, 50000))
            action = self.random.randrange(6) if path.exists() else 0
            if action < 2:
                path.write_bytes(repeated(self.random.randbytes(length // 3 + 1), length))
            elif action == 2:
                os.truncate(path, length)
                os.utime(path, ns=(self.random.randrange(-(10**18), 10**18), length))
            elif action == 3:
                os.setxattr(path, f"user.{length}", self.random.randbytes(length % 99))
                os.setxattr(path, "user.sifs.ttl", b"7d")
            elif action == 4:
                os.link(path, top / (self.random.randbytes(120).hex()))
            else:
                path.unlink()

    def test_a_parser_made_from_the_page_reads_what_sifs_writes(self):
        archive = self.scratch / "archive"
        trees = []
        for method in ("lz4", "zstd", "none"):
            options = ("max_file_size=64K", "node_size=128", "index_segments=3", f"compress={method}")
            mount = self.mount(*options, store=self.scratch / "store")
            self.change_at_random(mount.path)
            mount.remount()
            trees.append(read_tree(mount.path))
            self.sifs("backup", mount.path, archive)
            mount.unmount()
            self.assertEqual(parse_tree(mount.store), trees[-1])
            self.assertGreater(format_parser.Store(mount.store).verify_index(), 1)

        parsed = format_parser.Archive(archive)
        self.assertEqual(len(parsed.ends), 1 + len(trees))
        for generation, tree in enumerate(trees, 1):
            parsed.restore(generation, self.scratch / f"restored{generation}")
            self.assertEqual(parse_tree(self.scratch / f"restored{generation}"), tree)

    def test_the_parser_follows_an_archive_with_index_blocks(self):
        store, archive = self.scratch / "store", self.scratch / "archive"
        value = self.random.randbytes(12 * harness.MIB)
        self.sifs("put", store, "large", input=value)
        self.sifs("backup", store, archive)
        parsed = format_parser.Archive(archive)
        self.assertGreater(parsed.height, 0)
        parsed.restore(1, self.scratch / "restored")
        self.assertTrue(contents(parse_tree(self.scratch / "restored")) == {b"large": value})


class Fixtures(harness.MountTest):
    def copy(self, name: str) -> Path:
        return shutil.copytree(FIXTURES / name, self.scratch / name)

    def assert_only_the_lost_file_is_damaged(self, store: Path) -> str:
        said = self.sifs("check", store, status=1).stdout
        self.assertEqual(re.findall(r"(?m)^damaged: ([^:]*)", said), ["lost"])
        return said

    def test_they_hold_every_kind_of_record(self):
        store = format_parser.Store(FIXTURES / "killed")
        self.assertEqual({record.method for record in store.records}, {0, 1, 2})
        for flag in (TOMBSTONE, EXPIRES, CONTINUES, LOST):
            self.assertTrue(any(record.flags & flag for record in store.records), flag)
        live = [key for key, record in store.newest.items() if not record.flags & TOMBSTONE]
        self.assertEqual({key[:1] for key in live}, {b"c", b"d", b"g", b"i"})
        self.assertEqual(sorted(key.endswith(b"\xff\0") for key in live if key[:1] == b"g"), [0, 1])
        self.assertEqual(store.manifest.files[-1].length, 0)
        self.assertEqual(contents(parse_tree(FIXTURES / "killed")), KILLED)
        format_parser.Store(FIXTURES / "closed").verify_index()

    def test_a_closed_store_opens_with_its_index(self):
        store = self.copy("closed")
        self.assertNotIn("note:", self.assert_only_the_lost_file_is_damaged(store))
        for key in ("plain", "large", "zstd", "second"):
            self.assertEqual(self.sifs("get", store, key, input=b"").stdout, CLOSED[key.encode()])

    @harness.needs_root
    def test_a_killed_store_recovers_and_can_be_written(self):
        store = self.copy("killed")
        self.assert_only_the_lost_file_is_damaged(store)
        expected = parse_tree(store)
        mount = self.mount("ro", store=store)
        tree = read_tree(mount.path)
        self.assertEqual(tree, expected)
        self.assertEqual(contents(tree), KILLED)
        plain = tree[b"plain"]
        self.assertEqual((plain.mode, plain.uid, plain.gid), (stat.S_IFREG | 0o4750, 1234, 5678))
        self.assertEqual(plain.times_ns[:2], (-5 * 10**9 + 7, 2000000000999999999))
        self.assertEqual(plain.xattrs, {"user.one": b"1", "user.empty": b""})
        self.assertEqual(tree[b"device"].rdev, os.makedev(1, 3))
        self.assertEqual((tree[b"second"].ino, tree[b"second"].nlink), (tree[b"a/first"].ino, 2))
        self.assertEqual(os.getxattr(mount.path / "a/b", "user.sifs.ttl"), b"1h")

        mount.remount("rw")
        (mount.path / "lost").write_bytes(b"found")
        self.sifs("compact", mount.path)
        self.assertEqual(contents(read_tree(mount.path)), KILLED | {b"lost": b"found"})
        mount.unmount()
        self.sifs("check", store)

    def test_an_archive_restores(self):
        for generation, expected in ((1, CLOSED), (2, CLOSED | {b"later": b"later\n"})):
            store = self.scratch / f"generation{generation}"
            self.sifs("restore", FIXTURES / "archive", store, "--generation", generation)
            self.assertEqual(contents(parse_tree(store)), expected)
            self.assert_only_the_lost_file_is_damaged(store)


if __name__ == "__main__":
    harness.main()
