"""Running cremactl, on pipes or in a real terminal."""

import json
import os
import shlex

from .waiting import wait_until

# Each would move the cursor, forge a line or reverse the text if it were printed as it is.
HOSTILE_NAMES = [os.fsdecode(name) for name in (
    b"title\x1b]0;owned\x07", b"clear\x1b[2J", b"two\nlines", b"back\rstart", b"csi\xc2\x9b2J",
    b"gpj.\xe2\x80\xaeexe", b"latin\xe9", b'quote"\\', b"%s%n")]


class Cremactl:
    def __init__(self, rig):
        self.rig = rig
        self.program = rig.build.cremactl

    def __call__(self, *words, **options):
        """Must succeed without a warning. Returns the output."""
        result = self.attempt(*words, **options)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    def attempt(self, *words, locale="C.UTF-8", **options):
        return self.rig.attempt(self.program, *words, env={"LC_ALL": locale}, **options)

    def refusal(self, *words, status=1, **options):
        """Must fail. Returns the messages."""
        result = self.attempt(*words, **options)
        assert result.returncode == status, result
        return result.stderr

    def json(self, command, *words, **options):
        return json.loads(self(command, "--json", *words, **options))

    def held(self, path, key="resident_bytes"):
        return self.json("status", path)[key]

    def files(self, *words, **options):
        return [file["path"] for file in self.json("status", *words, **options)["files"]]


class Terminal:
    """One command in a tmux server of its own. Its pane outlives it, and shows its exit status."""

    def __init__(self, rig, *command, columns=80, rows=24, locale="C.UTF-8", term="screen"):
        self.rig = rig
        self.socket = rig.new_path("tmux")
        self.tmux_command = ["tmux", "-u", "-f", "/dev/null", "-S", self.socket]
        rig.start([*self.tmux_command, "-D"], env={"SHELL": "/bin/sh"})
        wait_until(self.socket.exists, "tmux to listen")
        words = shlex.join(map(str, ["env", f"LC_ALL={locale}", f"TERM={term}", *command]))
        script = f"trap : INT; {words}; echo status $?; read -r line"
        self.tmux("new-session", "-d", "-x", str(columns), "-y", str(rows), script)

    def tmux(self, *words):
        return self.rig.run(*self.tmux_command, *words, env={"LC_ALL": "C.UTF-8"})

    def screen(self):
        return self.tmux("capture-pane", "-p")

    def wait_for(self, condition):
        """Takes a text to look for, or a function of the screen. Returns that screen."""
        screens = []

        def is_shown():
            screens.append(self.screen())
            return condition(screens[-1]) if callable(condition) else condition in screens[-1]

        try:
            wait_until(is_shown, f"{condition!r} on the screen")
        except AssertionError:
            print(screens[-1])
            raise
        return screens[-1]

    def press(self, key):
        self.tmux("send-keys", key)

    def resize(self, columns, rows):
        self.tmux("resize-window", "-x", str(columns), "-y", str(rows))

    def state(self, name):
        return self.tmux("display-message", "-p", f"#{{{name}}}").strip()
