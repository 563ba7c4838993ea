"""A reader of stores and archives that follows sifs-format(5), and shares no code with sifs.

It takes its input to be undamaged, and asserts all that the page says of it. Only the hash and the
decompressors come from libraries.
"""

import collections
import ctypes
import dataclasses
from collections.abc import Iterator
from pathlib import Path

_xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
_xxh3.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64]
_xxh3.restype = ctypes.c_uint64
_lz4 = ctypes.CDLL("liblz4.so.1").LZ4_decompress_safe
_zstd = ctypes.CDLL("libzstd.so.1").ZSTD_decompress
_zstd.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_char_p, ctypes.c_size_t]

TOMBSTONE, EXPIRES, CONTINUES, LOST = 1, 2, 4, 8
CHUNK, PIECE = 16384, 262144


def hash64(data: bytes, seed: int = 0) -> int:
    return _xxh3(data, len(data), seed % 2**64)


def check(data: bytes, seed: int = 0) -> int:
    return hash64(data, seed) % 2**32


def expand(method: int, stored: bytes, length: int) -> bytes:
    if method == 0:
        return stored
    to = ctypes.create_string_buffer(length)
    if method == 1:
        assert _lz4(stored, to, len(stored), length) == length
    else:
        assert method == 2 and _zstd(to, length, stored, len(stored)) == length
    return to.raw


class Cursor:
    def __init__(self, data: bytes, at: int = 0):
        self.data, self.at = data, at

    def more(self) -> bool:
        return self.at < len(self.data)

    def take(self, length: int) -> bytes:
        self.at += length
        assert self.at <= len(self.data)
        return self.data[self.at - length : self.at]

    def fixed(self, width: int) -> int:
        return int.from_bytes(self.take(width), "little")

    def varint(self) -> int:
        value = shift = 0
        while (byte := self.fixed(1)) >= 0x80:
            value, shift = value | (byte - 0x80) << shift, shift + 7
        return value | byte << shift

    def signed(self) -> int:
        coded = self.varint()
        return -(coded + 1) // 2 if coded % 2 else coded // 2

    def blob(self) -> bytes:
        return self.take(self.varint())

    def number(self) -> int:
        return int.from_bytes(self.take(self.fixed(1)), "big")

    def check_so_far(self) -> None:
        assert check(self.data[: self.at]) == self.fixed(4)

    def header(self, kind: bytes) -> int:
        assert self.take(8) == b"SIFS" + kind and self.fixed(4) == 1
        identifier = self.fixed(8)
        self.check_so_far()
        return identifier


LogFile = collections.namedtuple("LogFile", "number salt length summary_length")
Manifest = collections.namedtuple("Manifest", "generation store stamp next_sequence files")
Listed = collections.namedtuple("Listed", "file offset length flags sequence expires key hint")
Record = collections.namedtuple("Record", [*Listed._fields, "method", "meta", "value"])


def parse_manifest(data: bytes) -> Manifest:
    cursor = Cursor(data)
    store = cursor.header(b"MANI")
    generation, stamp, next_sequence, next_file, count = map(cursor.fixed, (8, 8, 8, 4, 4))
    files = [LogFile(*map(cursor.fixed, (4, 8, 4, 4))) for _ in range(count)]
    cursor.check_so_far()
    assert files == sorted(files) and all(0 < file.number < next_file for file in files)
    return Manifest(generation, store, stamp, next_sequence, files)


def parse_record(file: LogFile, data: bytes, offset: int) -> Record:
    cursor = Cursor(data, offset)
    head_check, value_check, flags = map(cursor.fixed, (4, 4, 1))
    method, sequence = flags // 16, cursor.varint()
    expires = cursor.varint() if flags & EXPIRES else 0
    stored_length = cursor.varint()
    length = cursor.varint() if method else stored_length
    key, hint, meta = cursor.blob(), cursor.blob(), cursor.blob()
    assert key and head_check == check(data[offset + 4 : cursor.at], file.salt + offset)
    stored = cursor.take(stored_length)
    assert value_check == check(stored)
    listed = (file.number, offset, cursor.at - offset, flags % 16, sequence, expires, key, hint)
    return Record(*listed, method, meta, expand(method, stored, length))


def parse_summary(file: LogFile, data: bytes) -> Iterator[Listed]:
    blocks = Cursor(data)
    assert blocks.header(b"KEYS") == file.salt
    while blocks.more():
        start = blocks.at
        block_check, entries_length, offset = map(blocks.fixed, (4, 4, 4))
        entries = Cursor(blocks.take(entries_length))
        assert block_check == check(data[start + 4 : blocks.at], file.salt + start)
        sequence, key = 0, b""
        while entries.more():
            flags, length = entries.fixed(1), entries.varint()
            sequence += entries.signed()
            expires = entries.varint() if flags & EXPIRES else 0
            key = key[: entries.varint()] + entries.blob()
            yield Listed(file.number, offset, length, flags, sequence, expires, key, entries.blob())
            offset += length


def parse_log(file: LogFile, data: bytes, summary: bytes) -> list[Record]:
    if file.length:
        data, summary = data[: file.length], summary[: file.summary_length]
    assert Cursor(data).header(b"LOG ") == file.salt
    listed = list(parse_summary(file, summary))
    records, offset = [], 24
    while offset < len(data):
        try:
            records.append(parse_record(file, data, offset))
        except AssertionError:
            assert not file.length
            break
        offset += records[-1].length
    while not file.length and records and records[-1].flags & CONTINUES:
        records.pop()
    found = [Listed(*record[:8])._replace(flags=record.flags & 3) for record in records]
    assert listed == found[: len(listed)]
    return records


FIELDS = (
    "size blocks ~atime_ns uid gid content ~mtime_s ~mtime_ns ~atime_s ~written_ms lifetime_ms "
    "more_names subdirectories rdev"
).split()


@dataclasses.dataclass
class File:
    ino: int
    mode: int
    nlink: int
    uid: int
    gid: int
    rdev: int
    times_ns: tuple[int, int, int]  # access, modification, change
    blocks: int
    xattrs: dict[str, bytes]
    content: bytes | None  # None if it is lost


class Store:
    def __init__(self, path: Path):
        self.path = path
        self.manifest = max(parse_manifest((path / f"manifest.{n}").read_bytes()) for n in (0, 1))
        self.records: list[Record] = []
        for file in self.manifest.files:
            self.records += parse_log(file, *self.parts(file))
        ranked = sorted(self.records, key=lambda r: (r.sequence, r.file, r.offset))
        self.newest = {record.key: record for record in ranked}

    def parts(self, file: LogFile) -> list[bytes]:
        return [(self.path / f"data/{file.number:010}.{x}").read_bytes() for x in ("log", "keys")]

    def tree(self, now_ms: int) -> dict[bytes, File]:
        """Every file by its path. That of the root is empty."""
        entries, chunks = collections.defaultdict(dict), collections.defaultdict(dict)
        inodes, cleanups = {}, {}
        for key, record in self.newest.items():
            if record.flags & TOMBSTONE or 0 < record.expires <= now_ms:
                continue
            cursor = Cursor(key, 1)
            first = cursor.number()
            if key[:1] == b"d":
                entries[first][key[cursor.at :]] = record
            elif key[:1] == b"i":
                assert record.hint[0] & 0x20
                inodes[first] = record
            elif key[:1] == b"c":
                assert record.hint == bytes([0x40, -(-len(record.value) // 512)])
                chunks[first][cursor.number()] = record.value
            else:
                assert key[:1] == b"g" and record.hint == b"\x80"
                cleanups[first] = [cursor.number() for _ in range(3)]
        for content, (start, end, undo) in cleanups.items():
            merged = {**chunks[content], **(chunks[undo] if undo else {})}
            chunks[content] = {n: value for n, value in merged.items() if not start <= n < end}

        tree, waiting = {}, [(b"", inodes[1])]
        while waiting:
            path, record = waiting.pop()
            ino = int.from_bytes(record.hint[1:], "little")
            record = inodes.get(ino) if record.hint[0] & 0x10 else record
            if record:
                tree[path] = parse_file(ino, record, chunks)
                prefix = path + b"/" if path else b""
                waiting += [(prefix + name, entry) for name, entry in entries[ino].items()]
        return tree

    def verify_index(self) -> int:
        """Compares the index with the log, and returns the greatest level of a root."""
        cursor = Cursor((self.path / "index/checkpoint").read_bytes())
        assert (cursor.header(b"CKPT"), cursor.fixed(8)) == self.manifest[1:3]
        earliest = cursor.varint()
        usage = {cursor.varint(): [cursor.varint(), cursor.varint()] for _ in range(cursor.varint())}
        state = Cursor(cursor.blob())
        cursor.check_so_far()

        segments, block_size = state.varint(), state.varint()
        found, levels = {}, []
        for number in range(segments):
            segment = Segment((self.path / f"index/segment.{number}").read_bytes(), block_size, state)
            assert all((hash64(key) >> 32) * segments >> 32 == number for key in segment.entries)
            found |= segment.entries
            levels.append(segment.level)
        state.check_so_far()

        values = collections.Counter(r.key for r in self.records if not r.flags & TOMBSTONE)
        assert found == {
            key: (r.flags & TOMBSTONE, r.offset, r.file, r.length, values[key], r.expires, r.hint)
            for key, r in self.newest.items()
            if values[key]
        }
        for record in self.records:
            is_live = record.key in found and self.newest[record.key] is record
            assert not (is_live and 0 < record.expires < earliest)
            usage[record.file][0] -= record.length
            usage[record.file][1] -= 0 if is_live else record.length
        assert all(left == [0, 0] for left in usage.values())
        return max(levels)


def parse_file(ino: int, record: Record, chunks: dict[int, dict[int, bytes]]) -> File:
    cursor = Cursor(record.meta)
    mode, seconds, nanoseconds = cursor.varint(), cursor.signed(), cursor.varint()
    mask, field = cursor.varint(), {}
    for bit, name in enumerate(FIELDS):
        read = cursor.signed if name.startswith("~") else cursor.varint
        field[name.lstrip("~")] = read() if mask >> bit & 1 else 0
    xattrs = {}
    while cursor.more():
        name = cursor.blob().decode()
        xattrs[name] = cursor.blob()

    ctime = seconds * 10**9 + nanoseconds
    is_directory = mode >> 12 == 4
    assert record.hint[0] % 16 == mode >> 12
    if field["lifetime_ms"] and not is_directory:
        assert record.expires == ctime // 10**6 + field["written_ms"] + field["lifetime_ms"]
    own = chunks[field["content"]] if field["content"] else {0: record.value}
    content = bytearray(field["size"])
    for number, value in own.items():
        content[number * CHUNK : number * CHUNK + len(value)] = value
    if not record.flags & LOST:
        assert len(content) == field["size"]
        assert field["blocks"] == sum(-(-len(value) // 512) for value in own.values())
    atime, mtime = (ctime + field[f"{t}time_s"] * 10**9 + field[f"{t}time_ns"] for t in "am")
    return File(
        ino,
        mode,
        2 + field["subdirectories"] if is_directory else 1 + field["more_names"],
        field["uid"],
        field["gid"],
        field["rdev"],
        (atime, mtime, ctime),
        field["blocks"],
        xattrs,
        None if record.flags & LOST else bytes(content),
    )


class Segment:
    def __init__(self, data: bytes, block_size: int, state: Cursor):
        head = Cursor(data)
        self.data, self.block_size, self.salt = data, block_size, head.header(b"INDX")
        assert head.fixed(8) == state.fixed(8)
        root, end = state.varint(), 0
        self.blocks = [0]
        for _ in range(state.varint()):
            first = end + state.varint()
            end = first + state.varint()
            self.blocks += range(first, end)
        counts = {kind: n for kind in range(state.varint()) if (n := state.varint())}

        self.entries: dict[bytes, tuple] = {}
        self.level = self.read_node(root * block_size, b"", None)
        assert sorted(self.blocks) == list(range(len(data) // block_size))
        kept = [entry for entry in self.entries.values() if not entry[0]]
        assert counts == collections.Counter((entry[-1] + b"\0")[0] for entry in kept)

    def read_node(self, offset: int, low: bytes, high: bytes | None) -> int:
        cursor = Cursor(self.data, offset)
        node_check, length, level = map(cursor.fixed, (4, 4, 1))
        assert node_check == check(self.data[offset + 4 : offset + length], self.salt + offset)
        self.blocks += range(offset // self.block_size, -(-(offset + length) // self.block_size))
        prefix, starts = cursor.take(cursor.fixed(2)), []
        for _ in range(cursor.fixed(2)):
            starts.append(cursor.at)
            key = prefix + cursor.take(cursor.fixed(2))
            assert low <= key and (high is None or key < high)
            if level:
                assert self.read_node(cursor.fixed(8), low, key) == level - 1
            else:
                flags = cursor.fixed(1)
                place = (cursor.fixed(4), cursor.varint(), cursor.varint())
                values = flags >> 6 or cursor.varint()
                expires = cursor.varint() if flags & 0x20 else 0
                hint = cursor.take(flags % 16)
                self.entries[key] = (flags >> 4 & 1, *place, values, expires, hint)
            low = key
        if level:
            assert self.read_node(cursor.fixed(8), low, high) == level - 1
        else:
            assert all(cursor.fixed(2) == start - starts[0] for start in starts)
        assert cursor.at == offset + length
        return level


class Archive:
    def __init__(self, path: Path):
        self.data = path.read_bytes()
        slots = []
        for offset in (0, 4096):
            slot = Cursor(self.data[offset : offset + 40])
            slots.append((slot.header(b"JRNL"), slot.fixed(8), slot.fixed(4)))
            slot.check_so_far()
        root = self.block(*max(slots)[1:])
        catalogue = self.block(root.varint(), root.varint())
        self.height = 0
        self.records = self.read_branches(root)
        assert catalogue.header(b"ARCH") == 0
        self.ends = [0]
        while catalogue.more():
            self.ends.append(self.ends[-1] + catalogue.varint())
        assert self.ends[-1] == len(self.records)

    def block(self, offset: int, length: int) -> Cursor:
        cursor = Cursor(self.data[offset : offset + length])
        assert offset >= 8192 and cursor.fixed(8) == hash64(cursor.data[8:], offset)
        method, expanded_length = cursor.fixed(1), cursor.varint()
        return Cursor(expand(method, cursor.data[cursor.at :], expanded_length))

    def read_branches(self, cursor: Cursor) -> list[bytes]:
        records = []
        while cursor.more():
            height, count = cursor.varint(), cursor.varint()
            block = self.block(cursor.varint(), cursor.varint())
            below = self.read_branches(block) if height else [block.blob() for _ in range(count)]
            assert len(below) == count and not block.more()
            records += below
            self.height = max(self.height, height)
        return records

    def restore(self, generation: int, path: Path) -> None:
        cursor = Cursor(self.records[self.ends[generation] - 1])
        _, _, manifest = cursor.varint(), cursor.blob(), cursor.blob()
        (path / "data").mkdir(parents=True)
        for n in (0, 1):
            (path / f"manifest.{n}").write_bytes(manifest)
        for file in parse_manifest(manifest).files:
            first = cursor.varint()
            for suffix, length in (("log", file.length), ("keys", file.summary_length)):
                count = -(-length // PIECE)
                data = b"".join(self.records[first : first + count])
                assert len(data) == length
                (path / f"data/{file.number:010}.{suffix}").write_bytes(data)
                first += count
        assert not cursor.more()
