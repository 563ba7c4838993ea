"""libsifs as a program meets it: its symbols, the manual's example, and its keys on a mount."""

import json
import os
import re

import harness

BUILD = harness.SIFS.parent
LIBRARIES = BUILD / "src" / "api"
HEADER = harness.ROOT / "include" / "sifs" / "sifs.h"
MANUAL = harness.ROOT / "man" / "sifs.3"


def manual_example() -> tuple[str, str]:
    """The program in sifs(3), and what the page says that it prints."""
    examples = MANUAL.read_text().partition(".Sh EXAMPLES")[2]
    program, output = re.findall(r"(?ms)^\.Bd -literal[^\n]*\n(.*?)^\.Ed", examples)
    return program.replace("\\e", "\\"), output


def declared_functions() -> set[str]:
    return set(re.findall(r"(?m)^\w[\w ]* \*?(sifs_\w+)\(", HEADER.read_text()))


def compiler() -> list[str]:
    """As the library was built, since one with a sanitizer needs its runtime."""
    info = BUILD / "meson-info"
    options = json.loads((info / "intro-buildoptions.json").read_text())
    sanitizer = next(option["value"] for option in options if option["name"] == "b_sanitize")
    sanitizer = ",".join(sanitizer) if isinstance(sanitizer, list) else sanitizer
    targets = json.loads((info / "intro-targets.json").read_text())
    words = next(t for t in targets if t["name"] == "core")["target_sources"][0]["compiler"]
    return words + ([] if sanitizer in ("none", "") else [f"-fsanitize={sanitizer}"])


class Library(harness.MountTest):
    def run_example(self, *link: object) -> None:
        program, output = manual_example()
        source, binary = self.scratch / "example.c", self.scratch / "example"
        source.write_text(program)
        strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
        self.command(*compiler(), *strict, f"-I{HEADER.parents[1]}", source, "-o", binary, *link)
        result = self.command(binary, cwd=self.scratch)
        self.assertEqual((result.stdout, result.stderr), (output, ""))

    def defined_symbols(self, *words: object) -> set[str]:
        lines = self.command("nm", "--defined-only", "--extern-only", *words).stdout.splitlines()
        return {line.split()[2] for line in lines if len(line.split()) == 3}

    def test_both_libraries_export_the_header_and_nothing_else(self):
        self.assertIn("sifs_put", declared_functions())
        self.assertEqual(self.defined_symbols("-D", LIBRARIES / "libsifs.so"), declared_functions())
        self.assertEqual(self.defined_symbols(LIBRARIES / "libsifs.a"), declared_functions())

    def test_the_library_has_no_way_to_print_or_exit(self):
        used = self.command("nm", "-D", "--undefined-only", LIBRARIES / "libsifs.so").stdout
        names = {line.split()[-1].partition("@")[0] for line in used.splitlines()}
        self.assertIn("g_free", names)
        forbidden = {"exit", "_exit", "stdout", "stderr", "puts", "printf", "__printf_chk"}
        self.assertEqual(names & (forbidden | {"syslog", "g_print", "g_printerr", "g_log"}), set())

    def test_the_manual_has_every_prototype_of_the_header(self):
        header = re.sub(r"\s+", " ", HEADER.read_text())
        prototypes = re.findall(r"(?m)^\.Ft (.*)\n\.Fn (\w+) (.*)$", MANUAL.read_text())
        self.assertEqual({name for _, name, _ in prototypes}, declared_functions())
        for result, name, arguments in prototypes:
            arguments = arguments.strip('"').replace('" "', ", ")
            self.assertIn(f"{result} {name}({arguments});".replace("* ", "*"), header)

    def test_the_example_runs_on_the_static_library(self):
        package = BUILD / "meson-private" / "sifs.pc"
        needed = self.command("pkg-config", "--static", "--libs", package).stdout.split()
        self.run_example(*(LIBRARIES / "libsifs.a" if w == "-lsifs" else w for w in needed))

    def test_the_example_runs_and_the_mount_shows_its_keys(self):
        self.run_example(f"-L{LIBRARIES}", f"-Wl,-rpath,{LIBRARIES}", "-lsifs")
        mount = self.mount(store=self.scratch / "example.sifs")
        self.assertEqual((mount.path / "say/fr").read_text(), "salut!")
        self.assertEqual(os.getxattr(mount.path / "say/fr", "user.sifs.ttl"), b"1h")
        (mount.path / "say/de").write_text("hallo")

        refused = self.command(self.scratch / "example", cwd=self.scratch, status=1)
        self.assertIn("in use", refused.stderr)
        mount.unmount()
        output = self.command(self.scratch / "example", cwd=self.scratch).stdout
        self.assertIn("say/de: 5 bytes\n", output)


if __name__ == "__main__":
    harness.main()
