"""Waiting for things, and running them beside the test."""

import os
import pickle
import select
import signal
import threading
import time
import traceback
from concurrent.futures import Future

# For a machine that is slower by far, such as the emulated guest. It stretches time limits.
SLOWDOWN = int(os.environ.get("CREMA_TEST_SLOWDOWN", 1))

# How long anything that should be prompt may take on a loaded machine.
PATIENCE_S = 15 * SLOWDOWN

# The ttl of tests that wait for it to pass, as an option and as a wait with room for scheduling.
TTL = "300ms"
PAST_TTL_S = 0.3 + 0.3 * SLOWDOWN


def outlast_ttl():
    time.sleep(PAST_TTL_S)


def wait_until(condition, what, seconds=PATIENCE_S):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited {seconds} s in vain for {what}"
        time.sleep(0.005)


def in_thread(function, *arguments):
    """Starts the call and returns its Future."""
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def results(tasks, seconds=4 * PATIENCE_S):
    return [task.result(seconds) for task in list(tasks)]


class Child:
    """A call in a forked process, for work that needs its own locks, user or signals."""

    def __init__(self, function, *arguments):
        self.pipe, writing_end = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            self._run(function, arguments, writing_end)
        os.close(writing_end)

    @staticmethod
    def _run(function, arguments, writing_end):
        try:
            try:
                outcome = (function(*arguments), None)
            except Exception as error:
                traceback.print_exc()
                outcome = (None, error)
            with open(writing_end, "wb") as pipe:
                pickle.dump(outcome, pipe)
        finally:
            os._exit(0)

    def done(self):
        return bool(select.select([self.pipe], [], [], 0)[0])

    def result(self, seconds=PATIENCE_S):
        assert select.select([self.pipe], [], [], seconds)[0], f"no result within {seconds} s"
        with open(self.pipe, "rb") as pipe:
            value, error = pickle.load(pipe)
        os.waitpid(self.pid, 0)
        if error:
            raise error
        return value

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        wait_until(lambda: os.waitpid(self.pid, os.WNOHANG)[0], "the killed process to end")
        os.close(self.pipe)
