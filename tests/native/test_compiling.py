"""The step is built once, safely, and torch stands in when it cannot be."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from segnn_ocp import SEGNNCalculator
from segnn_ocp.native import compiling
from segnn_ocp.native.compiling import built, command_for, compiler
from tests.native.potentials import needs_compiler
from tests.support import ROOT, emt_start

pytestmark = pytest.mark.one_stack


@pytest.fixture
def builds(monkeypatch):
    """A source that compiles at once, an empty cache, and the list of builds so far."""
    Path("cpp").mkdir()
    Path("cpp/tiny.cpp").write_text("int answer() { return 42; }")
    monkeypatch.setattr(compiling, "SOURCES", Path("cpp").absolute())
    monkeypatch.setenv("XDG_CACHE_HOME", "my cache")
    made = []
    compile_now = compiling._compile
    monkeypatch.setattr(compiling, "_compile", lambda *given: made.append(compile_now(*given)))
    compiling._digest.cache_clear()
    yield made
    compiling._digest.cache_clear()


def tiny():
    return built(command_for("tiny.cpp", 4))


@needs_compiler
def test_many_who_start_at_once_build_it_once(builds):
    with ThreadPoolExecutor(6) as pool:
        libraries = {future.result() for future in [pool.submit(tiny) for _ in range(6)]}
    assert len(libraries) == len(builds) == 1


@needs_compiler
def test_another_source_flag_or_processor_gets_another_library(builds, monkeypatch):
    libraries = {tiny()}
    Path("cpp/tiny.cpp").write_text("int answer() { return 43; }")
    compiling._digest.cache_clear()
    libraries.add(tiny())
    monkeypatch.setenv("SEGNN_OCP_CXXFLAGS", "-O1")
    libraries.add(tiny())
    Path("cc").write_text(f'#!/bin/sh\nexec {compiler()[0]} $PROCESSOR "$@"')
    Path("cc").chmod(0o755)
    monkeypatch.setenv("CXX", "./cc")
    for instructions in ("-D__ONE__", "-D__ANOTHER__"):  # as on two nodes with one home folder
        monkeypatch.setenv("PROCESSOR", instructions)
        compiling._digest.cache_clear()
        libraries.add(tiny())
    assert len(libraries) == 5


@needs_compiler
def test_a_library_that_was_cut_short_is_built_again(builds):
    whole = tiny().read_bytes()
    tiny().write_bytes(whole[:500])
    assert len(tiny().read_bytes()) == len(whole)
    assert len(builds) == 2


@needs_compiler
def test_it_builds_where_the_cache_cannot_be_written(builds):
    Path("my cache").write_text("a file")
    assert tiny().stat().st_size > 1_000


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("PATH", "", "no C++ compiler was found"),
        ("CXX", "my-c++", "my-c++, which CXX names, was not found"),
        ("CXX", "false", "false failed"),
        ("CXX", "true", "made no library"),
        ("SEGNN_OCP_CXXFLAGS", "'-O2", "SEGNN_OCP_CXXFLAGS"),
    ],
)
def test_without_a_compiler_torch_runs_and_one_line_says_why(
    potential, monkeypatch, caplog, name, value, reason
):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", "cache")
    monkeypatch.setenv(name, value)
    calculator = SEGNNCalculator(potential, "cpu")
    forces = [calculator.get_forces(emt_start(seed)) for seed in range(2)]
    assert np.abs(forces).max() > 0.1
    (line,) = [text for text in caplog.messages if "native step" in text]
    assert reason in line
    assert "\n" not in line


@needs_compiler
@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="preloads the sanitizer as Linux does")
def test_the_property_tests_pass_under_the_sanitizers():
    """With the shortest vectors, which the other tests do not reach on most machines."""
    runtimes = [
        subprocess.check_output([*compiler(), f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    flags = "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS"
    environment = {
        "SEGNN_OCP_CXXFLAGS": flags + " -mno-avx" * (os.uname().machine == "x86_64"),
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",  # Python keeps much until it ends
    }
    command = [
        sys.executable,
        "-m",
        "pytest",
        "tests/native/test_step.py",
        "-xqs",
        "-m",
        "not slow",
    ]
    command += ["-k", "random or hundreds or threads", "--basetemp", Path("inner").absolute()]
    run = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-3000:]
    assert "6 passed" in run.stdout
