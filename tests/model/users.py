"""Three users take turns in private, team and sticky folders, and keep changing the modes.

Whatever one of them has brought into the cache, each gets just what the twin gives that user.
"""

import fcntl
import os
import stat

from harness.files import PAGE, opened, outcome, read_in_blocks, write_at
from harness.users import MEMBER, OWNER, STRANGER, TEAM, acting_as
from harness.waiting import outlast_ttl

from .twin import Side, TwinWorker

USERS = [OWNER, MEMBER, STRANGER]
FOLDERS = {"owners": (OWNER, 0o700), "members": (MEMBER, 0o700), "public": (OWNER, 0o755),
           "team": (OWNER, 0o2770), "sticky": (STRANGER, 0o1777)}
FILES = [f"{folder}/{name}" for folder in FOLDERS for name in "ab"]
FILE_MODES = [0o600, 0o600, 0o640, 0o660, 0o644, 0o666, 0o444, 0o200, 0o604]
FOLDER_MODES = [0o700, 0o711, 0o750, 0o770, 0o755]


def summary(path):
    status = os.lstat(path)
    return stat.filemode(status.st_mode), status.st_uid, status.st_gid, status.st_size


def lock(path, flags, function):
    with opened(path, flags) as fd:
        function(fd, fcntl.LOCK_SH if flags == os.O_RDONLY else fcntl.LOCK_EX)


class UsersWorker(TwinWorker):
    """Runs as root, and becomes a user for each operation."""

    def __init__(self, rig, mount, weather, name, seed, maker):
        with acting_as(maker):
            super().__init__(rig, mount, weather, name, seed)
        for root in (self.source, self.twin):
            for folder, (user, mode) in FOLDERS.items():
                (root / folder).mkdir()
                (root / folder / "a").write_text(folder)
                for path, bits in [(root / folder, mode), (root / folder / "a", 0o640)]:
                    os.chown(path, user, TEAM)
                    path.chmod(bits)
        self.weights = {self.look: 20, self.create: 6, self.write: 6, self.change: 10,
                        self.change_modes_outside: 0.05}

    def close(self):
        pass

    def any_user(self, name):
        """Often the folder's owner, or little would be allowed."""
        return self.dice.choice([*USERS, *2 * [FOLDERS[name.split("/")[0]][0]]])

    def as_user(self, user, what, operation, changes=False):
        def act(side):
            with acting_as(user):
                return operation(side)

        self.both(f"user_{what} as {user}", act, changes=changes)

    def look(self):
        """Each in turn, so that the later ones meet what the earlier ones have left cached."""
        name = self.dice.choice(FILES)
        folder = name.split("/")[0]
        what, operation = self.dice.choice([
            (f"read {name}", lambda side: read_in_blocks(side / name)),
            (f"read {name}", lambda side: read_in_blocks(side / name, PAGE)),
            (f"lstat {name}", lambda side: summary(side / name)),
            (f"list {folder}", lambda side: sorted(os.listdir(side / folder))),
            (f"getxattr {name}", lambda side: os.getxattr(side / name, "user.x")),
        ])
        for user in self.dice.sample(USERS, len(USERS)):
            self.as_user(user, what, operation)

    def create(self):
        name, mode = self.dice.choice(FILES), self.dice.choice(FILE_MODES)
        flags = os.O_CREAT | os.O_WRONLY | self.dice.choice([0, os.O_TRUNC, os.O_EXCL])
        self.as_user(self.any_user(name), f"create {name} with {flags:#o}, {mode:o}",
                     lambda side: os.close(os.open(side / name, flags, mode)), changes=True)

    def write(self):
        """Only when nothing can fail, since it takes several calls."""
        name, offset = self.dice.choice(FILES), self.dice.randrange(8 * PAGE)
        data = self.dice.randbytes(self.dice.randint(1, 8 * PAGE))
        with self.weather.shelter() as calm:
            if calm:
                self.as_user(self.any_user(name), f"write {len(data)} at {offset} in {name}",
                             lambda side: write_at(side / name, data, offset))

    def any_change_of_modes(self, name):
        folder = name.split("/")[0]
        mode, group = self.dice.choice(FILE_MODES), self.dice.choice([TEAM, *USERS])
        folder_mode = self.dice.choice([FOLDERS[folder][1], self.dice.choice(FOLDER_MODES)])
        return self.dice.choice([
            (f"chmod {name} {mode:o}", lambda side: os.chmod(side / name, mode)),
            (f"chmod {folder} {folder_mode:o}", lambda side: os.chmod(side / folder, folder_mode)),
            (f"chgrp {name} {group}", lambda side: os.chown(side / name, -1, group)),
        ])

    def change(self):
        name, other = self.dice.choice(FILES), self.dice.choice(FILES)
        size, value = self.dice.randrange(8 * PAGE), self.dice.randbytes(8)
        flags = self.dice.choice([os.O_RDONLY, os.O_WRONLY])
        self.as_user(self.any_user(name), *self.dice.choice([
            self.any_change_of_modes(name), self.any_change_of_modes(name),
            (f"truncate {name} to {size}", lambda side: os.truncate(side / name, size)),
            (f"touch {name}", lambda side: os.utime(side / name)),
            (f"setxattr {name}", lambda side: os.setxattr(side / name, "user.x", value)),
            (f"lockf {name} with {flags}", lambda side: lock(side / name, flags, fcntl.lockf)),
            (f"flock {name} with {flags}", lambda side: lock(side / name, flags, fcntl.flock)),
            (f"unlink {name}", lambda side: os.unlink(side / name)),
            (f"rename {name} {other}", lambda side: os.rename(side / name, side / other)),
            (f"link {name} {other}", lambda side: os.link(side / name, side / other)),
        ]), changes=True)

    def change_modes_outside(self):
        self.settle()
        for _ in range(4):
            what, change = self.any_change_of_modes(self.dice.choice(FILES))
            assert outcome(change, Side(self.source)) == outcome(change, self.model)
            self.history.append(f"  outside: {what}")
            self.tally["outside"] += 1
        outlast_ttl()

    def check_all(self):
        """Root may be squashed, so the users do the looking."""
        self.assert_source_is_right("in the end")
        for user in USERS:
            for name in FILES:
                self.as_user(user, f"lstat {name}", lambda side: summary(side / name))
                self.as_user(user, f"read {name}", lambda side: read_in_blocks(side / name))
