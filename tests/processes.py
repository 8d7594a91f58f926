"""Processes that start at once, for tests whose point is a process but not its start.

Importing torch and fairchem takes far longer than a tiny run. So one server imports them, and each
process is a fork of it. Where there is a GPU a fork would not be safe, and they start anew.
"""

import multiprocessing
import os
import runpy
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import torch

ROOT = Path(__file__).parents[1]
CONTEXT = multiprocessing.get_context("spawn" if torch.cuda.is_available() else "forkserver")
if CONTEXT.get_start_method() == "forkserver":
    CONTEXT.set_forkserver_preload(
        ["segnn_ocp.cli", "segnn_ocp.library.training", "segnn_ocp.plugin.host"]
    )


def _as_started_here(folder, environment, output, action, arguments):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    file = os.open(output, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.dup2(file, 1)
    os.dup2(file, 2)
    action(*arguments)


def process_for(action, arguments, output):
    """It has this folder and environment, and adds all that it says to the file `output`."""
    place = Path.cwd(), dict(os.environ), output
    return CONTEXT.Process(target=_as_started_here, args=(*place, action, arguments))


def _run_python(code, words):
    os.setsid()
    sys.argv = [str(ROOT / "main.py"), *words]
    if code is None:
        runpy.run_path(sys.argv[0], run_name="__main__")
    else:
        exec(code, {"__name__": "__main__"})


class Forked:
    """`python main.py ...` or `python -c CODE ...`, with what the tests need of a `Popen`."""

    def __init__(self, code, words, output):
        self.output = output
        self.process = process_for(_run_python, (code, words), output)
        self.process.start()
        self.pid = self.process.pid

    @property
    def returncode(self):
        return self.process.exitcode

    def poll(self):
        return self.returncode

    def communicate(self, timeout):
        self.process.join(timeout)
        return self.output.read_text(), None


def kill_group(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, 9)


def _after(prepare, action, *arguments):
    if prepare:
        prepare()
    action(*arguments)


def forking_ranks(output, prepare):
    """Stands in for `multiprocessing` in `launch.ranks`. Each rank calls `prepare` first."""

    def rank_process(target, args):
        return process_for(_after, (prepare, target, *args), output)

    return SimpleNamespace(get_context=lambda _: SimpleNamespace(Process=rank_process))
