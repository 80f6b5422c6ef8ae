"""Follows a page of the manual as its reader would, and checks that each command prints what the page shows.

A page may have these fenced blocks. Any other needs a `Substitute`, or the page fails.

- `console`. A line `$ command` is typed into a shell, and the lines below it are its output. A command goes on after
  a backslash, or while a quote is open. A command that shows no output must exit with 0.
- `console` with the first line `# Terminal 2`, or a higher number. The same, in a further shell whose programs may go
  on running. Output that comes before any command is what that program prints next. A line `^C` interrupts it.
- `sh`. Each line is a command that shows no output.
- `python` with the first line `# /tmp/PATH`. It is saved there, and a later command must name it.
- `python` that is the whole text of a file in examples/, which a command must name.

Output is compared without white space, so that a page can wrap it, and without what `_VARYING` matches. In commands
and saved files, /tmp/ and the `_SHOWN_PORTS` are replaced by the test's own. In output they are changed back.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from tests.support.checkout import ROOT
from tests.support.server import environment, eventually, free_port

_SHOWN_PORTS = ("8080", "9090", "9091", "9099")
_VARYING = {
    "<secret>": r"(?<=/)[\w-]{43}(?=\")",  # The end of a WebSocket's URI
    "<time>": r"(\d{4}-\d\d-\d\dT)?\d\d:\d\d:\d\d(\.\d+)?Z?",
    "<revision>": r"\b\d{13}\b",
    "<id>": r"\b[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b|\b[0-9a-f]{16,}\b",  # ETags too
}
_MAIN_TERMINAL = 1
_INTERRUPT = "^C"
_WAIT_SECONDS = 90  # It only keeps a failing test from hanging.


@dataclass
class Substitute:
    """Why a command or a block is not run as written, and the command that runs in its place, if any."""

    reason: str
    command: str | None = None


@dataclass
class Step:
    """Something to type, and the output that the page shows for it. Without a command, it only awaits that output."""

    terminal: int
    command: str = ""
    shown: str = ""


def follow(text, folder, substitutes=None):
    """Do all that a page says. `substitutes` are keyed by a command, or by a block's opening fence."""
    substitutes = substitutes or {}
    steps, files = _read_page(text, substitutes)
    with Reader(folder) as reader:
        for path, source in files.items():
            reader.save(path, source)
        for step in steps:
            if step.command in substitutes:
                step.command = substitutes[step.command].command
                if step.command is None:
                    assert not step.shown, f"nothing checks this output: {step.shown}"
                    continue
            reader.take(step)


def _read_page(text, substitutes):
    """A page's steps, and the files that its reader saves. Fails if anything on it would go unchecked."""
    examples = {path.read_text(): f"examples/{path.name}" for path in (ROOT / "examples").glob("*.py")}
    steps, files, programs, fences = [], {}, [], set()
    blocks = re.findall(r"(?ms)^(```[^\n]*)\n(.*?)^```$", text)
    assert 2 * len(blocks) == len(re.findall(r"(?m)^\s*(```|~~~)", text)), "a block is indented or oddly fenced"
    for fence, body in blocks:
        fences.add(fence)
        if fence == "```console":
            steps += _console_steps(body)
        elif fence == "```sh":
            steps += [Step(_MAIN_TERMINAL, line) for line in body.splitlines()]
        elif fence == "```python" and body in examples:
            programs.append(examples[body])
        elif fence == "```python" and (named := re.match(r"# (/tmp/\S+)\n", body)):
            files[named[1]] = body
            programs.append(named[1])
        else:
            assert fence in substitutes, f"nothing runs this block:\n{fence}\n{body}"

    commands = {step.command for step in steps}
    for program in programs:
        assert any(program in command for command in commands), f"nothing runs {program}"
    for key in substitutes:
        assert key in commands | fences, f"the page no longer has what this substitute is for: {key}"
    return steps, files


def _console_steps(body):
    lines = body.splitlines()
    terminal = _MAIN_TERMINAL
    if heading := re.fullmatch(r"# Terminal (\d)", lines[0]):
        terminal = int(heading[1])
        del lines[0]

    steps = []
    for line in lines:
        if steps and _is_unfinished(steps[-1].command):
            steps[-1].command += f"\n{line}"
        elif line.startswith("$ ") or line == _INTERRUPT:
            steps.append(Step(terminal, line.removeprefix("$ ")))
        elif steps:
            steps[-1].shown += f"{line}\n"
        else:
            steps.append(Step(terminal, shown=f"{line}\n"))
    return steps


def _is_unfinished(command):
    try:
        shlex.split(command, comments=True)
    except ValueError:  # A quote is open, or the last character is a backslash.
        return True
    return False


def _comparable(output):
    for name, pattern in _VARYING.items():
        output = re.sub(pattern, name, output)
    return "".join(output.split())


class Terminal:
    """A shell, with all that its programs print in one file."""

    def __init__(self, path, cwd, variables):
        self._output_file = path
        self._status_file = path.with_suffix(".status")
        self._typed_count = 0
        self._read_bytes = 0
        self._status_file.touch()
        with path.open("ab") as output:
            streams = {"stdin": subprocess.PIPE, "stdout": output, "stderr": output}
            self._shell = subprocess.Popen(["bash"], cwd=cwd, env=variables, start_new_session=True, **streams)
        self.type("trap : INT")  # Like an interactive shell, it outlives a Ctrl-C.
        self.wait()

    def type(self, command):
        self._typed_count += 1
        self._shell.stdin.write(f"{{ {command}\n}} </dev/null; echo $? >>{self._status_file}\n".encode())
        self._shell.stdin.flush()

    def is_idle(self):
        return len(self._status_file.read_text().split()) == self._typed_count

    def wait(self):
        """Wait until all that was typed has ended, and return the last exit status."""
        eventually(self.is_idle, _WAIT_SECONDS, self.unread)
        return int(self._status_file.read_text().split()[-1])

    def unread(self):
        return self._output_file.read_bytes()[self._read_bytes :]

    def read(self, byte_count=None):
        output = self.unread()[:byte_count]
        self._read_bytes += len(output)
        return output.decode()

    def next_line(self):
        """Wait for a whole line, and read it. It is empty if the program has ended without printing more."""
        eventually(lambda: self.is_idle() or b"\n" in self.unread(), _WAIT_SECONDS, self._output_file.read_text)
        line, newline, _ = self.unread().partition(b"\n")
        return self.read(len(line + newline))

    def interrupt(self):
        os.killpg(self._shell.pid, signal.SIGINT)
        self.wait()

    def close(self):
        try:
            self.interrupt()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(self._shell.pid, signal.SIGKILL)
            self._shell.communicate()


class Reader(ExitStack):
    """Someone with a checkout in which `make install` has run, an empty /tmp and home, and terminals."""

    def __init__(self, folder):
        super().__init__()
        self._folder = folder
        self._terminals = {}
        self._own_ports = {shown: str(free_port()) for shown in _SHOWN_PORTS}
        for name in ("tmp", "home", "checkout", "checkout/.venv"):
            (folder / name).mkdir()
        for name in ("Makefile", "pyproject.toml", "constraints.txt", "examples"):
            (folder / "checkout" / name).symlink_to(ROOT / name)

        # With these, make finds nothing to install, and uses the environment that runs the tests.
        (folder / "checkout/.venv/bin").symlink_to(Path(sys.executable).parent)
        (folder / "checkout/.venv/.runtime").touch()
        assert (folder / "checkout/.venv/bin/pip").exists()

    def save(self, path, source):
        own_path = Path(self._as_own(path))
        own_path.parent.mkdir(exist_ok=True)
        own_path.write_text(self._as_own(source))

    def take(self, step):
        terminal = self._terminal(step.terminal)
        if step.command == _INTERRUPT:
            assert not terminal.is_idle(), f"nothing runs in terminal {step.terminal}: {terminal.read()}"
            assert not step.shown, f"nothing checks this output: {step.shown}"
            terminal.interrupt()
            terminal.read()
            return

        if step.command:
            terminal.type(self._as_own(step.command))
        if step.terminal == _MAIN_TERMINAL:
            status = terminal.wait()
            printed = self._as_shown(terminal.read())
            assert step.shown or status == 0, f"`{step.command}` exits with {status}:\n{printed}"
        else:
            printed = self._next_output(terminal, step.shown)
        self.compare(step, printed)

    def compare(self, step, printed):
        difference = f"$ {step.command}\nThe page shows:\n{step.shown}\nBut terminal {step.terminal} prints:\n{printed}"
        assert _comparable(printed) == _comparable(step.shown), difference

    def _next_output(self, terminal, shown):
        """Read whole lines from a running program until they are what is shown, or can no longer become that."""
        expected = _comparable(shown)
        printed = ""
        while _comparable(printed) != expected and expected.startswith(_comparable(printed)):
            line = terminal.next_line()
            if not line:
                break
            printed += self._as_shown(line)
        return printed

    def _terminal(self, number):
        if number not in self._terminals:
            output_file = self._folder / f"terminal{number}"
            self._terminals[number] = Terminal(output_file, self._folder / "checkout", self._variables())
            self.callback(self._terminals[number].close)
        return self._terminals[number]

    def _variables(self):
        """The default address moves to a free port, and callbacks are confined to loopback."""
        address = self._as_own("127.0.0.1:8080")
        loopback = {"smf_callback_networks": "127.0.0.0/8", "af_callback_networks": "127.0.0.0/8"}
        variables = environment(bind=address, url=f"http://{address}", **loopback)
        for name in ("XDG_DATA_HOME", "MAKEFLAGS", "MAKELEVEL", "COLUMNS", "FORCE_COLOR"):
            variables.pop(name, None)
        return variables | {"HOME": str(self._folder / "home"), "no_proxy": "*"}

    def _as_own(self, text):
        for shown, own in self._own_ports.items():
            text = re.sub(rf"\b{shown}\b", own, text)
        return text.replace("/tmp/", f"{self._folder}/tmp/")

    def _as_shown(self, text):
        text = text.replace(f"{self._folder}/tmp/", "/tmp/")
        text = text.replace(f"{self._folder}/home/", "/home/you/")
        for shown, own in self._own_ports.items():
            text = re.sub(rf"\b{own}\b", shown, text)
        return text.replace("pfdf watch --url http://127.0.0.1:8080", "pfdf watch")  # The default URL needs no flag.
