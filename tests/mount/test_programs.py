"""Real programs do their work on the mount."""

import os
import shutil

import harness
import trees
from harness import KIB, MIB


class Programs(harness.MountTest):
    def setUp(self):
        super().setUp()
        self.sifs_mount = self.mount("max_file_size=1M")
        self.root = self.sifs_mount.path

    def make_source(self):
        """A tree with one of everything."""
        source = self.scratch / "source"
        shutil.copytree(harness.ROOT / "src", source)
        (source / "large").write_bytes(self.random.randbytes(2 * MIB + 1))
        (source / os.fsdecode(b"odd \n\xff name")).write_bytes(bytes(20 * KIB))
        for name in ("large", "base"):
            os.setxattr(source / name, "user.note", name.encode())
        self.shell(
            """
            ln large base/second; ln -s ../large base/link; ln -s nowhere dangling; mkfifo fifo
            truncate -s 5M sparse; : > empty; mkdir -m 1777 sticky; chmod 4750 large
            if [ $EUID = 0 ]; then chown -hR 1234:5678 base/link sticky; fi
            """,
            source,
        )
        return source

    def test_git_commits_packs_and_checks(self):
        shutil.copytree(harness.ROOT / "src", self.root / "work")
        git = """
            unset ${!GIT_@}
            export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_SYSTEM=/dev/null
            export GIT_{AUTHOR,COMMITTER}_NAME=Test GIT_{AUTHOR,COMMITTER}_EMAIL=test@example.org
        """
        self.shell(
            git
            + """
            git init -q -b main; git add .; git commit -qm first
            git checkout -qb other; sed -i 's/gboolean/bool/' base/*; git rm -rq log
            git commit -qam second; git checkout -q main; git merge -q other; git gc -q
            """,
            self.root / "work",
        )
        self.sifs_mount.remount()
        output = self.shell(
            git + "git fsck --full --strict; git status --short; git log --format=%s",
            self.root / "work",
        )
        self.assertEqual(output, "second\nfirst\n")

    def test_rsync_finds_nothing_left_to_copy(self):
        source = self.make_source()
        self.shell("rsync -aHX source/ mount/copy")
        self.assertEqual(self.shell("rsync -aHXi source/ mount/copy"), "")
        self.sifs_mount.remount()
        self.assertEqual(self.shell("rsync -aHXic --delete source/ mount/copy"), "")
        trees.assert_same(trees.describe(source), trees.describe(self.root / "copy"))

    def test_tar_in_and_out(self):
        source = self.make_source()
        self.shell("tar --xattrs -Scf in.tar source; tar --xattrs -xpf in.tar -C mount")
        self.sifs_mount.remount()
        self.shell(
            """
            tar -df in.tar -C mount
            mkdir back; tar --xattrs -Sc -C mount source | tar --xattrs -xp -C back
        """
        )
        trees.assert_same(trees.describe(source), trees.describe(self.scratch / "back/source"))

    def sqlite(self, journal_mode):
        rows = harness.scaled(150, at_least=20)
        self.shell(
            f"""
            sqlite3 db 'pragma journal_mode={journal_mode};
                        create table t(writer, n, data); create index by_data on t(data)'
            insert() {{
                for n in $(seq {rows}); do echo "insert into t values($1, $n, randomblob(3000));"; done |
                    sqlite3 -bail -cmd '.timeout 120000' db
            }}
            insert 1 & other=$!
            insert 2
            wait $other
            sqlite3 db 'delete from t where n % 2 = 1; vacuum'
            """,
            self.root,
        )
        self.sifs_mount.crash()
        query = (
            "pragma integrity_check; pragma journal_mode; select count(*) from t group by writer"
        )
        self.assertEqual(
            self.command("sqlite3", self.root / "db", query).stdout.split(),
            ["ok", journal_mode, str(rows // 2), str(rows // 2)],
        )

    def test_sqlite_with_a_rollback_journal_and_two_writers(self):
        self.sqlite("delete")

    def test_sqlite_with_a_write_ahead_log_and_two_writers(self):
        self.sqlite("wal")

    def test_a_parallel_build_makes_a_program_that_runs(self):
        parts = range(12)
        for n in parts:
            (self.root / f"part{n}.c").write_text(f"int part{n}(void) {{ return {n}; }}\n")
        (self.root / "main.c").write_text(
            "#include <stdio.h>\n"
            + "".join(f"int part{n}(void);\n" for n in parts)
            + f'int main(void) {{ printf("%d", {" + ".join(f"part{n}()" for n in parts)}); }}\n'
        )
        (self.root / "Makefile").write_text(
            "main: main.o parts.a\n"
            "parts.a: $(patsubst %.c,%.o,$(wildcard part*.c))\n\tar rcs $@ $^\n"
        )
        build = "TMPDIR=$PWD make -sj8 CC=gcc CFLAGS= LDFLAGS=; ./main"
        self.assertEqual(self.shell(build, self.root), "66")
        self.sifs_mount.remount()
        self.shell("make -q", self.root)
        (self.root / "part0.c").write_text("int part0(void) { return 100; }\n")
        self.assertEqual(self.shell(build, self.root), "166")


if __name__ == "__main__":
    harness.main()
