"""sifs import and export, against GNU tar and Python's tarfile."""

import bz2
import contextlib
import gzip
import hashlib
import io
import lzma
import os
import pty
import socket
import stat
import subprocess
import tarfile
import time

import harness
from harness import GIB, KIB, MIB

ODD_NAMES = [
    b"latin1-\xe9",
    "composed-\u00e9".encode(),
    "decomposed-e\u0301".encode(),
    b"surrogates-\xed\xa0\xbd\xed\xb8\x80",
    b'new\nline "and" \\ \x1b',
    b"..dots..",
    b"n" * 254 + b"\xff",
]
GNU_XATTRS = ("--xattrs", "--xattrs-include=*")


def data_runs(path):
    """Each MiB of the file that holds more than zeros. A hole that was filled in would show as a
    run of zeros, and counts too."""
    runs = {}
    with open(path, "rb", buffering=0) as file:
        size, offset = os.fstat(file.fileno()).st_size, 0
        while offset < size and len(runs) < 16:
            try:
                offset = file.seek(offset, os.SEEK_DATA) // MIB * MIB
            except OSError:
                break
            runs[offset] = hashlib.sha1(os.pread(file.fileno(), MIB, offset)).hexdigest()
            offset += MIB
    return runs


def describe(top, xattrs=True, whole_seconds=False):
    """All that a transfer must keep, by path."""
    top, found, first_names = bytes(top), {}, {}
    paths = [top]
    for parent, directories, files in os.walk(top):
        paths += [os.path.join(parent, name) for name in directories + files]
    for path in sorted(paths):
        status, name = os.lstat(path), os.path.relpath(path, top)
        facts = found[name] = {
            "mode": stat.filemode(status.st_mode),
            "owner": (status.st_uid, status.st_gid),
            "modified": status.st_mtime_ns // (10**9 if whole_seconds else 1),
            "device": status.st_rdev,
            "same as": first_names.setdefault(status.st_ino, name),
        }
        if xattrs:
            names = os.listxattr(path, follow_symlinks=False)
            facts["xattrs"] = {n: os.getxattr(path, n, follow_symlinks=False) for n in names}
        if stat.S_ISLNK(status.st_mode):
            facts["target"] = os.readlink(path)
        if stat.S_ISREG(status.st_mode):
            facts["content"] = (status.st_size, data_runs(path))
    return found


def member(name, content=b"", kind=tarfile.REGTYPE, **fields):
    info = tarfile.TarInfo(name)
    info.type, info.size = kind, len(content)
    for field, value in fields.items():
        setattr(info, field, value)
    return info, content


def archive_of(*members, format=tarfile.PAX_FORMAT):
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w", format=format) as archive:
        for info, content in members:
            archive.addfile(info, io.BytesIO(content))
    return output.getvalue()


class Transfer(harness.MountTest):
    maxDiff = None

    def setUp(self):
        super().setUp()
        self.store = self.scratch / "target"

    def make_tree(self):
        top = self.scratch / "tree"
        deep = top.joinpath(*["directory-with-a-long-name"] * 12)
        deep.mkdir(parents=True)
        (top / "empty directory").mkdir(mode=0o500)
        for size in (0, 1, 16 * KIB + 1, 128 * KIB + 1, MIB + 1):
            (top / f"size-{size}").write_bytes(self.random.randbytes(size))
        for name in ODD_NAMES:
            path = bytes(deep) + b"/" + name
            with open(path, "wb") as file:
                file.write(name)
            os.link(path, bytes(top) + b"/" + name)
            os.symlink(name, bytes(top) + b"/to-" + name[-100:])
        os.symlink("/" + "far/" * 200, top / "dangling")
        os.mkfifo(top / "pipe")
        for name, offsets in (("holes", (0, 5 * GIB)), ("middle", (GIB,)), ("void", ())):
            with open(top / name, "wb") as file:
                file.truncate(2 * GIB)
                for offset in offsets:
                    os.pwrite(file.fileno(), b"data", offset)
        os.setxattr(top / "size-1", "user.binary", b"\0\n\xff")
        os.setxattr(top / "size-1", "user.empty", b"")
        os.setxattr(top / "holes", "user.a=b%c", b"1")
        os.setxattr(deep, "user.on-directory", b"2")
        if os.geteuid() == 0:
            os.mknod(top / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
            os.chown(top / "size-1", 3_000_000, 70_000)
            os.chown(top / "dangling", 12, 34, follow_symlinks=False)
            os.chown(deep, 56, 78)
            os.setxattr(top / "dangling", "trusted.on-link", b"3", follow_symlinks=False)
        (top / "size-1").chmod(0o6750)
        deep.chmod(0o3775)
        os.utime(top / "size-0", ns=(1, 5_000_000_000_123_456_789))
        os.utime(top / "size-1", (7, -86400))
        os.utime(deep, ns=(1, 1_000_000_000_000_000_001))
        return top

    def import_bytes(self, archive, status=0):
        result = self.sifs("import", self.store, "-", input=archive, status=status)
        return result.stderr.decode()

    def contents(self):
        """The store's regular files, by way of export."""
        exported = self.sifs("export", self.store, "-", input=b"").stdout
        with tarfile.open(fileobj=io.BytesIO(exported)) as archive:
            files = [info for info in archive if info.isfile() or info.islnk()]
            return {info.name: archive.extractfile(info).read() for info in files}

    def test_a_directory_goes_in_and_gnu_tar_gets_it_out(self):
        tree = self.make_tree()
        said = self.sifs("import", self.store, tree).stderr
        self.assertEqual(said, f"sifs: made a new store at {self.store}\n")
        self.assertEqual(self.sifs("export", self.store, self.scratch / "out.tar").stderr, "")
        self.assertLess(harness.disk_bytes(self.store / "data"), 8 * MIB)
        self.assertLess((self.scratch / "out.tar").stat().st_size, 8 * MIB)
        (out := self.scratch / "out").mkdir()
        self.command("tar", "-C", out, "-xpf", self.scratch / "out.tar", *GNU_XATTRS)
        expected = describe(tree)
        self.assertEqual(describe(out), expected)
        self.assertEqual(describe(self.mount(store=self.store).path), expected)

    def test_gnu_tar_goes_into_a_mount_and_on_to_another_in_any_locale(self):
        tree = self.make_tree()
        expected = describe(tree)
        self.command("tar", "-C", tree, "-cSf", self.scratch / "in", "-Hpax", *GNU_XATTRS, ".")
        for locale in ("C", "C.UTF-8"):
            os.environ["LC_ALL"] = locale
            first, second = self.mount(), self.mount()
            self.assertFalse((first.path / "size-1").exists())
            self.assertEqual(self.sifs("import", first.path, self.scratch / "in").stderr, "")
            self.assertEqual(describe(first.path), expected)
            os.setxattr(first.path / "size-0", "user.é and space", b"4")
            self.shell(f"sifs export {first.path} - | sifs import {second.path} -")
            self.assertEqual(describe(second.path), describe(first.path))
            accessed = {(top / "size-0").stat().st_atime_ns for top in (first.path, second.path)}
            self.assertEqual(len(accessed), 1)

    def test_the_gnu_format(self):
        tree = self.make_tree()
        self.shell(f"tar -C tree -cS -Hgnu . | sifs import {self.store} -")
        mount = self.mount(store=self.store)
        self.assertEqual(describe(mount.path, False, True), describe(tree, False, True))

    def test_every_compression_both_ways(self):
        files = {"d/" * 60 + "ustar": b"1", "big": self.random.randbytes(300 * KIB)}
        plain = archive_of(*(member(*file) for file in files.items()), format=tarfile.USTAR_FORMAT)
        for archive in (
            gzip.compress(plain) + bytes(700),
            gzip.compress(plain[:1000]) + gzip.compress(plain[1000:]),
            lzma.compress(plain),
            bz2.compress(plain),
            self.command("zstd", input=plain).stdout,
        ):
            self.import_bytes(archive)
            self.assertEqual(self.contents(), files)
            self.sifs("clear", self.store, "--yes")
        self.import_bytes(plain)
        for suffix, magic in (("tgz", "1f8b"), ("xz", "fd37"), ("zst", "28b5"), ("lz4", "0422")):
            self.sifs("export", self.store, out := self.scratch / f"out.{suffix}")
            self.assertEqual(out.read_bytes()[:2].hex(), magic)
            self.store = self.scratch / suffix
            self.sifs("import", self.store, out)
            self.assertEqual(self.contents(), files)

    def test_input_that_comes_a_byte_at_a_time(self):
        words = [harness.SIFS, "import", self.store, "-"]
        with subprocess.Popen(words, stdin=subprocess.PIPE, bufsize=0) as importer:
            for position, byte in enumerate(gzip.compress(archive_of(member("a", b"1")))):
                importer.stdin.write(bytes([byte]))
                time.sleep(0.3 if position == 0 else 0.001)
        self.assertEqual((importer.returncode, self.contents()), (0, {"a": b"1"}))

    def test_repeated_names_missing_parents_and_prefixes(self):
        self.sifs("put", self.store, "kept", input="0")
        self.sifs("put", self.store, "a/b/again", input="0")
        warnings = self.import_bytes(
            archive_of(
                member("./a/b/again", b"1"),
                member("link", kind=tarfile.LNKTYPE, linkname="./a/b/again"),
                member("link", kind=tarfile.LNKTYPE, linkname="link"),
                member("a//b/again", b"2"),
                member("a", kind=tarfile.DIRTYPE, mode=0o711, mtime=1000),
                member("a/later", b"3"),
                member("was-file", b"4"),
                member("was-file", kind=tarfile.DIRTYPE),
                member("was-file/x", b"5"),
                member("was-directory", kind=tarfile.DIRTYPE),
                member("was-directory", b"6"),
                member("was-link", kind=tarfile.SYMTYPE, linkname="kept"),
                member("was-link", b"7"),
                member("/absolute", b"8"),
            )
        )
        self.assertEqual(warnings.count("\n"), 1, warnings)
        names = "kept link a/b/again a/later was-file/x was-directory was-link absolute".split()
        self.assertEqual(self.contents(), dict(zip(names, b"0 1 2 3 5 6 7 8".split())))
        top = self.mount(store=self.store).path
        self.assertEqual(((top / "a").stat().st_mode, (top / "a").stat().st_mtime), (0o40711, 1000))
        self.assertEqual((top / "a/b").stat().st_mode, 0o40755)

    def test_bad_entries_are_refused_by_name_and_the_rest_go_in(self):
        (outside := self.scratch / "outside").mkdir()
        bad = [
            member("../outside/up", b"x"),
            member("a/../../outside/round", kind=tarfile.DIRTYPE),
            member("door/through", b"x"),
            member("door/large", bytes(200 * KIB)),
            member("door/directory", kind=tarfile.DIRTYPE),
            member("hard-out", kind=tarfile.LNKTYPE, linkname="../outside"),
            member("hard-absent", kind=tarfile.LNKTYPE, linkname="nowhere"),
            member("hard-directory", kind=tarfile.LNKTYPE, linkname="full"),
            member("no-target", kind=tarfile.SYMTYPE),
            member("long-target", kind=tarfile.SYMTYPE, linkname="t" * 5000),
            member("huge-owner", uid=1 << 40),
            member("n" * 256, b"x"),
            member("full", b"x"),
            member(".", b"x"),
        ]
        door = member("door", kind=tarfile.SYMTYPE, linkname=str(outside))
        archive = archive_of(member("full/first", b"1"), door, *bad, member("last", b"2"))
        messages = self.import_bytes(archive, status=1)
        for info, _ in bad:
            self.assertRegex(messages, f"sifs: {info.name}/?: not imported")
        self.assertIn(f"{len(bad)} entries were not imported", messages)
        self.assertEqual(self.contents(), {"full/first": b"1", "last": b"2"})
        self.assertEqual(list(outside.iterdir()), [])

    def test_a_cut_off_archive_is_an_error_and_leaves_no_partial_file(self):
        files = {"first": b"1" * 700, "large": self.random.randbytes(400 * KIB), "é": b"3" * 512}
        whole = archive_of(*(member(*file) for file in files.items()))
        with tarfile.open(fileobj=io.BytesIO(whole)) as archive:
            spans = {m.name: (m.offset, m.offset_data, m.offset_data + m.size) for m in archive}
        cuts = {0, spans["é"][2], spans["é"][2] + 100, spans["é"][0] + 1024}
        for start, data, end in spans.values():
            cuts |= {start, start + 100, data, end - 1}
        for cut in sorted(cuts):
            with self.subTest(cut=cut):
                self.store = self.scratch / f"cut-{cut}"
                self.sifs("put", self.store, "large", input="old")
                self.assertRegex(self.import_bytes(whole[:cut], status=1), "cut off|empty")
                arrived = {name: files[name] for name in files if spans[name][2] <= cut}
                self.assertEqual(self.contents(), {"large": b"old", **arrived})

    def test_damage_to_a_compressed_archive_is_an_error(self):
        content = self.random.randbytes(200 * KIB)
        whole = archive_of(member("a", content))
        zstd = self.command("zstd", input=whole).stdout
        for packed in (gzip.compress(whole), lzma.compress(whole), zstd):
            middle = len(packed) // 2
            self.store = self.scratch / packed[:2].hex()
            self.assertIn("cut off", self.import_bytes(packed[:middle], status=1))
            self.assertEqual(self.contents(), {})
            self.assertIn("cut off", self.import_bytes(packed[:-1], status=1))
            flipped = packed[:middle] + bytes([packed[middle] ^ 1]) + packed[middle + 1 :]
            self.assertIn("damaged", self.import_bytes(flipped, status=1))

    def test_a_damaged_header_or_another_kind_of_file_is_an_error(self):
        archive = bytearray(archive_of(member("a", b"1"), member("b", b"2"), member("c", b"3")))
        archive[1024] ^= 1
        self.assertIn("after a", self.import_bytes(bytes(archive), status=1))
        self.assertIn("not a tar archive", self.import_bytes(b"text\n" * 1000, status=1))
        self.import_bytes(archive_of())
        self.assertEqual(self.contents(), {"a": b"1"})

    def test_zeros_in_place_of_a_header_are_not_the_end(self):
        whole = archive_of(member("a", b"1"), member("b", b"2" * 8000), member("c", b"3"))
        for wiped in (512, 4096):
            archive = whole[:1024] + bytes(wiped) + whole[1024 + wiped :]
            self.assertIn("offset 1024 was not imported", self.import_bytes(archive, status=1))
        self.assertEqual(self.contents(), {"a": b"1"})
        self.assertIn("several joined", self.import_bytes(gzip.compress(whole) * 2, status=1))
        self.assertIn("passed over", self.import_bytes(whole + b"signature"))
        self.assertEqual(self.import_bytes(whole + bytes(MIB)), "")

    def test_many_files_span_batches(self):
        sizes = [self.random.choice((0, 100, 9000)) for _ in range(1500)]
        files = {f"{i % 7}/{i % 1300}": self.random.randbytes(size) for i, size in enumerate(sizes)}
        self.import_bytes(archive_of(*(member(*file) for file in files.items())))
        self.assertEqual(self.contents(), files)

    def test_a_full_store_stops_the_import_with_whole_files(self):
        files = {str(i): self.random.randbytes(100 * KIB + i * KIB) for i in range(100)}
        source = self.scratch / "in"
        source.write_bytes(archive_of(*(member(*file) for file in files.items())))
        result = self.sifs("import", self.store, source, "-o", "max_size=8M", status=1)
        self.assertRegex(result.stderr, "No space|full|max_size")
        stored = self.contents()
        self.assertTrue(stored and stored.items() < files.items())

    def test_imported_files_get_their_directory_s_lifetime(self):
        mount = self.mount(store=self.store)
        (mount.path / "d").mkdir()
        self.sifs("ttl", mount.path / "d", "1h")
        self.import_bytes(archive_of(member("d/e/small", b"1"), member("d/f/large", bytes(MIB))))
        for name in ("d/e/small", "d/f/large"):
            self.assertEqual(os.getxattr(mount.path / name, "user.sifs.ttl"), b"1h")

    def test_a_source_that_holds_the_store_and_its_mount(self):
        (self.scratch / "file").write_text("1")
        mount = self.mount(store=self.store)
        warnings = self.sifs("import", mount.path.name, ".", cwd=self.scratch).stderr
        self.assertEqual(warnings.count("passed over"), 2, warnings)
        self.assertEqual(os.listdir(mount.path), ["file"])
        self.assertIn("own mount", self.sifs("import", self.store, mount.path, status=1).stderr)
        result = self.sifs("import", self.store, self.store / "data", status=1)
        self.assertIn("part of the store", result.stderr)
        for place in (mount.path, self.store):
            result = self.sifs("export", mount.path, place / "out.tar", status=1)
            self.assertIn("inside the store", result.stderr)

    def test_what_cannot_be_read_is_left_out(self):
        noise = self.random.randbytes
        files = {"a": b"1", "large": noise(2 * MIB), "small": noise(99)}
        self.import_bytes(archive_of(*(member(*file) for file in files.items())))
        for log in (self.store / "data").glob("*.log"):
            stored = bytearray(log.read_bytes())
            for sample in (files["large"][-50:], files["small"]):
                if sample in stored:
                    stored[stored.index(sample)] ^= 1
            log.write_bytes(stored)
        messages = self.sifs("export", self.store, out := self.scratch / "out.tar", status=1).stderr
        self.assertRegex(messages, r"large: not exported: .*\.log")
        self.assertIn("small: not exported", messages)
        self.assertEqual(self.command("tar", "-tf", out).stdout, "./\na\n")

        source, self.store = self.mount(store=self.store).path, self.scratch / "copy"
        (source / "z").write_text("2")
        messages = self.sifs("import", self.store, source, status=1).stderr
        self.assertRegex(messages, "large: not imported: .*\n.*small: not imported: ")
        self.assertEqual(self.contents(), {"a": b"1", "z": b"2"})

    def test_export_passes_over_a_socket(self):
        mount = self.mount(store=self.store)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(mount.path / "socket"))
        self.assertIn("socket: passed over", self.sifs("export", self.store, "-").stderr)

    def test_a_failed_export_keeps_the_earlier_file(self):
        (out := self.scratch / "out.tar").write_text("earlier")
        out.chmod(0o600)
        self.sifs("export", self.store, out, status=1)
        self.assertEqual((os.listdir(self.scratch), out.read_text()), (["out.tar"], "earlier"))
        self.sifs("put", self.store, "a", input="1")
        self.assertIn("No space", self.sifs("export", self.store, "/dev/full", status=1).stderr)
        self.sifs("export", self.store, out)
        self.assertEqual((out.stat().st_mode, tarfile.is_tarfile(out)), (0o100600, True))

    def damage_one_file(self):
        self.import_bytes(archive_of(member("damaged", b"some value"), member("kept", b"1")))
        self.sifs("export", self.store, self.scratch / "earlier.tar")
        for log in self.store.glob("data/*.log"):
            log.write_bytes(log.read_bytes().replace(b"some value", b"some VALUE"))

    def test_an_export_that_leaves_a_file_out_spares_the_one_that_has_it(self):
        self.damage_one_file()
        said = self.sifs("export", self.store, self.scratch / "earlier.tar", status=1).stderr
        listed = self.command("tar", "-tf", self.scratch / "earlier.tar").stdout
        self.assertEqual(listed, "./\ndamaged\nkept\n")
        (partial,) = self.scratch.glob("earlier.tar.partial-*")
        self.assertIn(str(partial), said)
        self.assertEqual(self.command("tar", "-tf", partial).stdout, "./\nkept\n")

    def test_a_file_left_out_does_not_hide_that_the_output_failed(self):
        self.damage_one_file()
        said = self.shell(f"ulimit -f 1; ! sifs export {self.store} out.tar 2>&1")
        self.assertRegex(said, "damaged: not exported(.|\n)*File too large")
        self.assertEqual(list(self.scratch.glob("out.tar*")), [])

    def test_export_to_a_pipe_that_has_a_name(self):
        self.sifs("put", self.store, "a")
        self.assertEqual(self.shell(f"sifs export {self.store} /dev/stdout | tar -t"), "./\na\n")

    def test_mistakes_change_nothing(self):
        result = self.sifs("import", self.store, self.scratch / "absent", status=1)
        self.assertIn("absent", result.stderr)
        self.assertFalse(self.store.exists())
        self.sifs("put", self.store, "a", input="1")
        result = self.sifs("import", self.scratch / "x", self.store, status=2)
        self.assertIn("comes first", result.stderr)
        self.sifs("export", self.scratch / "x", self.store, status=1)
        self.assertEqual(os.listdir(self.scratch), ["target"])

    def test_a_terminal_gets_a_progress_bar_and_no_archive(self):
        screen, terminal = pty.openpty()
        self.addCleanup(os.close, screen)
        self.addCleanup(os.close, terminal)
        os.set_blocking(screen, False)
        os.environ["TERM"] = "xterm"
        archive = archive_of(member("a", bytes(MIB)))
        words = [harness.SIFS, "import", self.store, "-"]
        with subprocess.Popen(words, stdin=subprocess.PIPE, stderr=terminal, bufsize=0) as importer:
            shown, offset = b"", 0
            while b"import" not in shown and offset < len(archive):
                offset += importer.stdin.write(archive[offset : offset + KIB])
                time.sleep(0.02)
                with contextlib.suppress(BlockingIOError):
                    shown += os.read(screen, 4096)
            importer.communicate(archive[offset:])
        self.assertEqual((importer.returncode, b"import" in shown), (0, True))
        result = self.sifs("export", self.store, "-", stdout=terminal, status=2)
        self.assertIn("terminal", result.stderr)


if __name__ == "__main__":
    harness.main()
