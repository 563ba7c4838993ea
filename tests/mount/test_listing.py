"""Listings neither skip nor repeat, whatever happens to the directory meanwhile."""

import itertools
import os
import stat

import harness
import system


class Listing(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.sifs_mount = self.mount("node_size=512", "index_segments=3", "max_file_size=256K")
        self.root = self.sifs_mount.path

    def fill(self, count):
        """Enough names, of all lengths, for many requests."""
        names = {self.new_name() for _ in range(count)}
        for name in names:
            os.mknod(self.root / name)
        return names

    def new_name(self):
        return self.random.randbytes(self.random.randint(8, 60)).hex()

    def test_entries_carry_the_inode_number_and_type(self):
        (self.root / "parent/directory").mkdir(parents=True)
        directory = self.root / "parent/directory"
        self.shell("touch file; mkdir sub; ln -s file link; mkfifo fifo; ln file second", directory)
        self.sifs_mount.remount()
        with system.Directory(directory) as listing:
            found = {name: (listing.ino, listing.type) for name in listing}
        self.assertEqual(len(found), 7)
        for name, entry in found.items():
            status = os.lstat(f"{directory}/{name}")
            self.assertEqual(entry, (status.st_ino, stat.S_IFMT(status.st_mode) >> 12), name)

    def test_a_file_being_written_is_listed(self):
        with (self.root / "new").open("w"):
            self.assertEqual(os.listdir(self.root), ["new"])

    def test_names_that_stay_are_seen_once_while_others_come_and_go(self):
        staying, going = self.fill(1500), list(self.fill(1500))
        seen = []
        with system.Directory(self.root) as listing:
            for name in listing:
                seen.append(name)
                if going:
                    os.unlink(self.root / going.pop())
                    os.mknod(self.root / self.new_name())
        self.assertEqual(len(seen), len(set(seen)))
        self.assertEqual(staying - set(seen), set())

    def test_so_they_are_while_other_processes_make_the_changes(self):
        staying = self.fill(1000)
        done = self.scratch / "done"

        def churn(seed):
            self.random.seed(seed)
            while not done.exists():
                for name in self.fill(50):
                    os.unlink(self.root / name)
                (self.root / min(staying)).write_text("rewritten")

        children = [system.Child(churn, self.random.random()) for _ in range(2)]
        for _ in range(harness.scaled(40, at_least=4)):
            seen = os.listdir(self.root)
            self.assertEqual(len(seen), len(set(seen)))
            self.assertEqual(staying - set(seen), set())
        done.touch()
        system.join(children)

    def test_seekdir_returns_to_any_position(self):
        self.fill(2000)
        with system.Directory(self.root) as listing:
            positions, names = [listing.tell()], []
            for name in listing:
                names.append(name)
                positions.append(listing.tell())
            for at in [0, 1, 2, 3, len(names), *self.random.sample(range(len(names)), 100)]:
                listing.seek(positions[at])
                self.assertEqual(list(itertools.islice(listing, 3)), names[at : at + 3])

    def test_a_position_holds_while_the_directory_changes(self):
        self.fill(2000)
        with system.Directory(self.root) as listing:
            before = list(itertools.islice(listing, 700))
            position = listing.tell()
            after = list(listing)
            for name in before[2::2] + after[::2]:
                os.unlink(self.root / name)
            added = self.fill(300)
            listing.seek(position)
            self.assertEqual([name for name in listing if name not in added], after[1::2])

    def test_rewinddir_shows_the_directory_as_it_is_now(self):
        names = self.fill(500)
        with system.Directory(self.root) as listing:
            list(listing)
            os.unlink(self.root / names.pop())
            names |= self.fill(5)
            listing.rewind()
            self.assertEqual(sorted(listing), sorted(names | {".", ".."}))

    def test_a_long_listing_takes_little_memory(self):
        """SIFS_TEST_SCALE=50 makes it a million entries."""
        count = harness.scaled(20000)
        self.sifs_mount.remount("cache_size=1M")
        for number in range(count):
            os.mknod(f"{self.root}/{number:0200}")
        self.sifs_mount.remount()
        at_first = system.peak_memory(self.sifs_mount.pid)
        with system.Directory(self.root) as listing:
            self.assertEqual(sum(1 for _ in listing), count + 2)
        if harness.SCALE >= 1:  # a sanitizer has needs of its own
            growth = system.peak_memory(self.sifs_mount.pid) - at_first
            self.assertLess(growth, 3 * harness.MIB)


if __name__ == "__main__":
    harness.main()
