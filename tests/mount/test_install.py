"""What a user does with a fresh clone: follow the README, install, and mount as Linux does.

/usr, /etc, /var and /srv are covered by overlays, so that the machine stays as it was."""

import os
import re
import shlex
import shutil
from pathlib import Path

import harness
from test_library import manual_example

STORE, POINT = "/srv/tiles.sifs", "/srv/tiles"  # as in the docs


def code_blocks(markdown, language):
    return re.findall(rf"^```{language}\n(.*?)^```", markdown, re.MULTILINE | re.DOTALL)


@harness.needs_root
class FreshClone(harness.MountTest):
    time_limit_s = 850

    def setUp(self):
        super().setUp()
        self.require_private_mounts()
        if not (harness.ROOT / ".git").exists() or not shutil.which("dpkg"):
            self.skipTest("needs a git checkout and dpkg")
        self.clone = self.scratch / "a clone"
        self.command("git", "clone", "-q", harness.ROOT.as_uri(), self.clone)
        self.guide = (self.clone / "docs/install.md").read_text()

        layers = self.scratch / "layers"
        layers.mkdir()
        self.command("mount", "-t", "tmpfs", "tmpfs", layers)
        for name in ("usr", "etc", "var", "srv"):
            upper, work = layers / name, layers / f"{name}.work"
            upper.mkdir()
            work.mkdir()
            options = f"lowerdir=/{name},upperdir={upper},workdir={work}"
            self.command("mount", "-t", "overlay", "-o", options, "overlay", f"/{name}")
            self.addCleanup(harness.detach, Path("/", name))
        os.makedirs(POINT)

        home = self.scratch / "home"
        home.mkdir()
        self.environment = {
            "PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
            "HOME": str(home),
            "CCACHE_DISABLE": "1",
        }

    def run_script(self, script, cwd=None):
        return self.shell('sudo() { "$@"; }\n' + script, cwd, env=self.environment)

    def follow_guide(self, heading):
        section = self.guide.partition(f"## {heading}\n")[2]
        return code_blocks(section, "sh")[0]

    def test_the_readme_and_then_an_install_from_source(self):
        # Only to build faster. The package is built as it ships.
        self.environment["CFLAGS"] = "-O0 -g0"
        self.check_readme()
        script = self.follow_guide("From source")
        # Goes on in the directory that the README's commands built, which saves a build.
        self.run_script(script.replace("meson setup", "meson configure"), self.clone)
        shutil.rmtree(self.clone / "src")
        self.check_installation(Path("/usr/local"))

    def test_the_package(self):
        script = self.follow_guide("As a package")
        self.run_script(script.replace("install", "install --yes"), self.clone)
        shutil.rmtree(self.clone)
        self.check_installation(Path("/usr"))
        self.run_script("dpkg --verify sifs; dpkg --purge sifs")
        self.assertFalse(os.path.lexists("/usr/bin/sifs") or os.path.lexists("/sbin/mount.sifs"))

    def check_readme(self):
        first_screen = (self.clone / "README.md").read_text().partition("\n## ")[0]
        lines = "".join(code_blocks(first_screen, "sh")).splitlines()
        script = []
        for line in lines:
            command, _, expected = line.partition("# prints:")
            if expected:
                expected = shlex.quote(" ".join(expected.split()))
                script.append(f"diff <(echo {expected}) <(echo $({command}))")
            elif not line.startswith(("git clone", "cd sifs", "tools/test")):
                script.append(line)
        for word in ("tools/quickstart", "cat ", "cp ", "ls "):
            self.assertIn(word, "\n".join(script))
        self.run_script("\n".join(script), self.clone)

    def check_installation(self, prefix):
        self.assertEqual(self.run_script("command -v sifs"), f"{prefix}/bin/sifs\n")
        for page in ("man1/sifs.1", "man3/sifs.3", "man5/sifs-format.5", "man8/mount.sifs.8"):
            self.assertTrue(list(prefix.glob(f"share/man/{page}*")), page)
        self.run_script(f". {prefix}/share/bash-completion/completions/sifs; complete -p sifs")
        self.check_mount_and_fstab()
        self.check_unit(prefix / "share/doc/sifs/sifs-example.service")
        self.check_library()

    def check_mount_and_fstab(self):
        with open("/etc/fstab", "a") as fstab:
            fstab.write(code_blocks(self.guide, "fstab")[0])
        compare = f"diff -r /usr/include/linux {POINT}/linux"
        output = self.run_script(
            f"""
            {self.follow_guide("mount and fstab")}
            cp -rL /usr/include/linux {POINT}
            findmnt --noheadings --output SOURCE,FSTYPE {POINT}
            df --output=source {POINT} | tail -n 1
            umount {POINT}
            mount -t fuse.sifs -o ro {STORE} {POINT}; {compare}; umount {POINT}
            mount {POINT}; {compare}
            mount --all --types sifs
            findmnt --noheadings --output TARGET --options noatime {STORE}
            sifs unmount {POINT}
        """
        )
        self.assertEqual(output.split(), [STORE, "fuse.sifs", STORE, POINT])

    def check_unit(self, unit):
        self.assertEqual(self.run_script(f"systemd-analyze verify --man=no {unit} 2>&1"), "")
        commands = dict(re.findall(r"^Exec(Start|Stop)=-?(.*)$", unit.read_text(), re.MULTILINE))
        self.run_script(
            f"""
            {commands["Start"]}
            echo served > {POINT}/file
            {commands["Stop"]}
            flock --nonblock {STORE}/lock true
        """
        )
        self.assertEqual(self.run_script(f"sifs get {STORE} file"), "served\n")

    def check_library(self):
        source, expected = manual_example()
        (self.scratch / "example.c").write_text(source)
        self.run_script(
            """
            gcc -Wall -Werror example.c -o shared $(pkg-config --cflags --libs sifs)
            gcc example.c -o static $(pkg-config --static --cflags --libs sifs |
                sed 's/-lsifs/-l:libsifs.a/')
        """
        )
        for program in ("shared", "static"):
            output = self.run_script(f"./{program}; sifs get example.sifs say/fr")
            self.assertEqual(output, expected + "salut!")


if __name__ == "__main__":
    harness.main()
