"""Takes examples out of the manual, and runs its recipes."""

import os
import re
from pathlib import Path

RECIPES = Path(__file__).parents[2] / "docs/recipes.md"


def code_blocks(markdown, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", markdown, re.M | re.S)


class Recipe:
    """The shell blocks under a heading. The recipe's /mnt/NAME is `recipe / "NAME"`."""

    def __init__(self, rig, heading):
        self.rig = rig
        self.mnt, self.bin = rig.new_directory("mnt"), rig.new_directory("bin")
        section = RECIPES.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
        self.blocks = code_blocks(section, "sh")
        for name in re.findall(r"/mnt/(\w+)", section):
            (self / name).mkdir(exist_ok=True)

    def __truediv__(self, name):
        return self.mnt / name

    def stand_in(self, program, script):
        (self.bin / program).write_text(f"#!/bin/sh\nset -e\n{script}\n")
        (self.bin / program).chmod(0o755)

    def run(self, number, replacements={}, wrapper=(), **options):
        """Runs one block, with example names replaced. Returns the output."""
        script = self.blocks[number].replace("/mnt/", f"{self.mnt}/")
        for example, real in replacements.items():
            assert example in script
            script = script.replace(example, str(real))
        path = f"{self.bin}:{self.rig.build.cremafs.parent}:{os.environ['PATH']}"
        # A file, since a daemon that keeps a pipe open would keep us waiting.
        output = self.rig.new_path("log")
        with open(output, "w") as file:
            shell = self.rig.start([*wrapper, "sh", "-ec", f"PATH='{path}'\n{script}"],
                                   stdout=file, stderr=file, **options)
        assert shell.wait() == 0, output.read_text()
        return output.read_text()
