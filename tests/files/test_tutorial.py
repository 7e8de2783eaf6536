"""The tutorial's commands, as written, but for the broker's address and the names of the group and topic."""

import json
import re
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.shell import ENVIRONMENT
from tests.support.topics import unique

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"


def in_order(estimates):
    return sorted((one["key"], one["k"], one["estimate"], one["lower"], one["upper"]) for one in estimates)


@pytest.mark.kafka
def test_the_tutorial_leads_from_a_file_to_a_live_topic(kafka, client, tmp_path):
    group = unique("latency")
    text = TUTORIAL.read_text().replace("localhost:9092", kafka).replace("requests", unique("requests"))
    *finite, live = re.findall(r"```sh\n(.*?)```", text.replace('"latency"', f'"{group}"'), re.DOTALL)

    for block in finite:
        subprocess.run(["sh", "-ec", block], cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=600)
    from_file = list(map(json.loads, (tmp_path / "p99.jsonl").read_text().splitlines()))
    assert len(from_file) == 9000
    assert in_order(client.read_json(f"{group}.p99.estimates")) == in_order(from_file)

    with ExitStack() as stack:
        processes = []
        for command in (live.rstrip() + " --listen 127.0.0.1:0").splitlines():
            processes.append(
                stack.enter_context(subprocess.Popen(shlex.split(command), cwd=tmp_path, env=ENVIRONMENT))
            )
            stack.callback(processes[-1].terminate)
        assert len(client.read(f"{group}.p99.estimates", at_least=9010)) >= 9010
        assert [process.poll() for process in processes] == [None] * 3
