"""Standard output fills up, or its reader leaves."""

import subprocess

import pytest

from tests.support.shell import ENVIRONMENT


@pytest.fixture
def shell(tmp_path):
    (tmp_path / "data.csv").write_text("value\n" + "1\n" * 3000)

    def run(command):
        return subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            cwd=tmp_path,
            env=ENVIRONMENT,
            capture_output=True,
            text=True,
        )

    return run


def test_a_short_write_fails_the_run_even_when_unbuffered(shell, tmp_path):
    done = shell("ulimit -f 100; PYTHONUNBUFFERED=1 driftline run data.csv --state state > out.jsonl")
    assert done.returncode == 1 and "Cannot write standard output" in done.stderr
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize("command", ["simulate --count 10", "schema settings"])
def test_a_full_disk_is_one_message(shell, command):
    done = shell(f"driftline {command} > /dev/full")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "No space left" in done.stderr


@pytest.mark.parametrize(("flags", "code"), [("", 0), ("--state state", 1)])
def test_a_reader_that_leaves_is_a_failure_only_if_more_was_asked_for(shell, flags, code):
    done = shell(f"driftline run data.csv {flags} | head -1")
    assert (done.returncode, "nothing is saved" in done.stderr) == (code, bool(code))
