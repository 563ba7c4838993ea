"""Compression, record by record."""

import shutil

import harness
from cli_support import CommandTest
from harness import KIB

METHODS = ("none", "lz4", "zstd")


class Compression(CommandTest):
    def text(self, length):
        words = [self.random.randbytes(6).hex() for _ in range(20)]
        return " ".join(self.random.choices(words, k=length // 12)).encode()[:length]

    def cost(self, method, value):
        mount = self.mount(f"compress={method}")
        (mount.path / "f").write_bytes(value)
        self.assertEqual((mount.path / "f").stat().st_size, len(value))
        return mount.stats()["live_bytes"]

    def test_text_shrinks(self):
        value = self.text(200 * KIB)
        none, lz4, zstd = (self.cost(method, value) for method in METHODS)
        self.assertTrue(zstd < lz4 < len(value) / 2 and len(value) < none, (none, lz4, zstd))

    def test_random_bytes_cost_no_more_than_without(self):
        value = self.random.randbytes(200 * KIB)
        costs = [self.cost(method, value) for method in METHODS]
        self.assertLess(max(costs) - min(costs), 32, costs)

    def test_a_store_and_even_a_file_may_mix_methods(self):
        mount = self.mount()
        expected = {"shared": b""}
        for method in METHODS:
            mount.remount(f"compress={method}")
            for length in (0, 63, 3 * KIB, 100 * KIB):
                for kind, make in (("text", self.text), ("random", self.random.randbytes)):
                    name = f"{method}-{kind}-{length}"
                    expected[name] = make(length)
                    (mount.path / name).write_bytes(expected[name])
            more = self.text(40 * KIB)
            with open(mount.path / "shared", "ab") as shared:
                shared.write(more)
            expected["shared"] += more

        def check():
            found = {file.name: file.read_bytes() for file in mount.path.iterdir()}
            self.assertTrue(found == expected)

        for method in METHODS:
            mount.remount(f"compress={method}")
            check()
        self.sifs("compact", mount.path)
        mount.kill()
        shutil.rmtree(mount.store / "index")
        mount.start("compress=none")
        check()


if __name__ == "__main__":
    harness.main()
