"""Under endless change, reads are right and the store stays small without being asked."""

import collections
import fcntl
import os
import random

import harness
import system
import trees
from harness import KIB, MIB

FILES = harness.scaled(2000)
WRITTEN_BYTES = harness.scaled(600 * MIB)
LOG_FILE_SIZE = harness.scaled(8 * MIB)

# The reserve starts one step above what it needs, and shrinks only when it is two above.
RESERVE_STEP = 256 * KIB

Room = collections.namedtuple("Room", ["rest", "reserve"])


def room_taken(mount):
    reserve = (mount.store / "reserve").stat().st_blocks * 512
    return Room(harness.disk_bytes(mount.store, but="reserve"), reserve)


class Churn(harness.MountTest):
    time_limit_s = 600

    def assert_settles(self, mount, at_first, growth, reserve_growth):
        """The reserve has a limit of its own, or its slack would hide as much garbage."""
        limits = Room(at_first.rest + growth, at_first.reserve + RESERVE_STEP + reserve_growth)

        def is_within():
            room = room_taken(mount)
            return room.rest < limits.rest and room.reserve < limits.reserve

        try:
            harness.wait_until(is_within, "the store to shrink", 60)
        except AssertionError:
            self.fail(f"the store takes {room_taken(mount)}, over {limits}: {mount.stats()}")

    def test_overwriting_the_same_files_while_they_are_read(self):
        mount = self.mount(f"max_file_size={LOG_FILE_SIZE}")
        at_first = room_taken(mount)
        names = [f"file{number}" for number in range(FILES)]
        sizes = {name: self.random.randrange(KIB, 80 * KIB) for name in names}
        live = sum(sizes.values())
        rounds = WRITTEN_BYTES // live + 1
        done = self.scratch / "done"

        # POSIX lets a reader see a file half rewritten, so the two take turns, file by file.
        def take_turn(turns, number, kind):
            fcntl.lockf(turns, kind, 1, number)

        def write_round(turns, version):
            for number in self.random.sample(range(FILES), FILES):
                name = names[number]
                data = trees.content(name, version, sizes[name])
                take_turn(turns, number, fcntl.LOCK_EX)
                (mount.path / name).write_bytes(data)
                os.pwrite(turns.fileno(), bytes([version]), number)
                take_turn(turns, number, fcntl.LOCK_UN)

        def read(turns, seed):
            choices = random.Random(seed)
            while not done.exists():
                number = choices.randrange(FILES)
                take_turn(turns, number, fcntl.LOCK_SH)
                with (mount.path / names[number]).open("rb") as file:
                    # Or the kernel would answer, and not the daemon.
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                    data = file.read()
                expected = os.pread(turns.fileno(), 1, number)[0]
                take_turn(turns, number, fcntl.LOCK_UN)
                self.assertEqual(trees.version_of(names[number], data), expected)

        with (self.scratch / "turns").open("w+b") as turns:
            write_round(turns, 0)
            readers = [system.Child(read, turns, self.random.random()) for _ in range(2)]
            for version in range(1, rounds):
                write_round(turns, version)
            done.touch()
            system.join(readers)

        self.assert_settles(mount, at_first, 2.25 * live + LOG_FILE_SIZE, 2 * LOG_FILE_SIZE)
        mount.crash()
        for name in names:
            self.assertEqual(trees.version_of(name, (mount.path / name).read_bytes()), rounds - 1)

    def test_creating_and_deleting_ever_new_names(self):
        log_file_size = 64 * KIB
        mount = self.mount(f"max_file_size={log_file_size}")
        (mount.path / "kept").write_text("kept")
        at_first = room_taken(mount)

        # The names are long, so that their tombstones alone would pass the limit many times.
        for number in range(harness.scaled(10000)):
            path = mount.path / self.random.randbytes(120).hex()
            path.write_bytes(self.random.randbytes(40 * KIB if number % 100 == 0 else 100))
            path.unlink()

        self.assert_settles(mount, at_first, 4 * log_file_size, 6 * log_file_size)
        mount.crash()
        self.assertEqual(os.listdir(mount.path), ["kept"])


if __name__ == "__main__":
    harness.main()
