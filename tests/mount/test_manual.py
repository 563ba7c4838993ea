"""The command line, and that the help, the manual and the completion all describe the same one."""

import re

import harness

MANUAL = (harness.ROOT / "man" / "sifs.1").read_text()
COMMON_FLAGS = {"-h", "--help", "-o", "--options"}


def manual_section(name):
    return MANUAL.split(f"\n.Sh {name}\n")[1].split("\n.Sh ")[0]


def manual_commands():
    """Each command's entry, up to the next. An entry may hold lists of its own."""
    entries, depth, name = {}, 0, None
    for line in manual_section("COMMANDS").splitlines():
        depth += line.startswith(".Bl") - line.startswith(".El")
        if depth == 1 and line.startswith(".It Cm "):
            name = line.split()[2]
        entries[name] = f"{entries.get(name, '')}{line}\n"
    del entries[None]
    return entries


class CommandLine(harness.Test):
    def help_section(self, heading, *command):
        return self.sifs(*command, "--help").stdout.split(f"\n{heading}:\n")[1].split("\n\n")[0]

    def commands(self):
        return [line.split()[0] for line in self.help_section("Commands").splitlines()]

    def flags(self, command):
        forms = re.findall(r"(?m)^ +(?:(-\w), )?(--[\w-]+)", self.help_section("Flags", command))
        return {flag for pair in forms for flag in pair if flag}

    def test_the_manual_has_the_commands_and_their_flags(self):
        entries = manual_commands()
        self.assertEqual(set(entries), set(self.commands()))
        for command, entry in entries.items():
            described = {f"-{flag}" for flag in re.findall(r"\bFl ([\w-]+)", entry)}
            self.assertEqual(described - COMMON_FLAGS, self.flags(command) - COMMON_FLAGS, command)

    def test_the_manual_has_the_options_and_their_defaults(self):
        described = {}
        for entry in manual_section("OPTIONS").split("\n.It Cm ")[1:]:
            default = re.search(r"The default is (\S+)\.", entry)
            for name in entry.split("\n")[0].split(" Ns ")[0].split(" , "):
                described[name] = default[1] if default else ""
        own = r"(?m)^  (\w+)\S*(?: \(default (\S+)\))?$"
        offered = dict(re.findall(own, self.help_section("Options", "mount")))
        for heading in ("Passed to the kernel", "Accepted and ignored"):
            names = self.help_section(heading, "mount").split()
            offered |= {name.rstrip("="): "" for name in names}
        self.assertEqual(described, offered)

    def test_each_command_has_an_example_with_flags_that_exist(self):
        for command in self.commands():
            uses = re.findall(rf"sifs {command} ([^|&\n]*)", self.help_section("Example", command))
            self.assertTrue(uses, command)
            used = set(re.findall(r"(?<!\S)--?\w[\w-]*", " ".join(uses)))
            self.assertLessEqual(used, self.flags(command), command)
            self.assertEqual(self.sifs("help", command).stdout, self.sifs(command, "-h").stdout)

    def test_the_version_is_the_projects(self):
        version = re.search(r" version: '(.*)'", (harness.ROOT / "meson.build").read_text())[1]
        self.assertEqual(self.sifs("--version").stdout, f"sifs {version}\n")

    def test_bad_usage_gets_one_line_and_status_2(self):
        for words, saying in (
            ("", "missing COMMAND"),
            ("muont a b", "did you mean 'mount'?"),
            ("umount a", "did you mean 'unmount'?"),
            ("list a", "did you mean 'ls'?"),
            ("set a b", "did you mean 'put'?"),
            ("frobnicate", "'sifs --help' lists"),
            ("stats a --jsno", "did you mean '--json'?"),
            ("stats a -json", "did you mean '--json'?"),
            ("stats a --json=1", "takes no value"),
            ("clear a --ye", "unknown option '--ye'"),
            ("put a b --ttl", "--ttl needs a value"),
            ("mount a", "missing DIR; usage: sifs mount STORE DIR"),
            ("rm a", "missing KEY;"),
            ("ls a b c", "unexpected argument 'c'"),
        ):
            result = self.sifs(*words.split(), status=2, cwd=self.scratch)
            self.assertRegex(result.stderr, rf"\Asifs: .*{re.escape(saying)}.*\n\Z")
        self.assertEqual(list(self.scratch.iterdir()), [])

    def complete(self, *words):
        script = """source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
            _sifs "$1" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[@]}" """
        completion = harness.ROOT / "src" / "cli" / "completion.bash"
        return self.command("bash", "-c", script, completion, harness.SIFS, *words).stdout.split()

    def test_completion(self):
        self.assertEqual(self.complete(""), [*self.commands(), "--help", "--version"])
        self.assertEqual(self.complete("unm"), ["unmount"])
        self.assertEqual(self.complete("stats", "store", "--j"), ["--json"])
        self.assertEqual(self.complete("ls", "--n"), ["--null"])
        self.assertEqual(self.complete("mount", "-o", "ro,cac"), ["ro,cache_size="])
        self.assertEqual(self.complete("mount", "-o", "allow_o"), ["allow_other"])
        self.assertEqual(self.complete("get", "sto"), [])


if __name__ == "__main__":
    harness.main()
