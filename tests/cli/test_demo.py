import json
import re
import subprocess
import sys
from urllib.request import urlopen

import pytest

from deploy.local_kafka import free_port
from pipeline.cli import main
from tests.support.waiting import wait_until

DEMO = [sys.executable, "-m", "pipeline", "demo"]


@pytest.fixture(scope="module")
def picture(tmp_path_factory):
    return tmp_path_factory.mktemp("demo") / "demo.svg"


@pytest.fixture(scope="module")
def table(picture):
    return subprocess.run([*DEMO, "--plot", picture], capture_output=True, text=True, check=True).stdout


def test_every_stream_is_tracked_about_as_well_as_by_the_best_fixed_step(table):
    rows = [line.split() for line in table.splitlines() if line.endswith("%")]
    assert len(rows) == 12
    for *_, error, hindsight, ratio, covered in rows:
        assert float(ratio) == pytest.approx(float(error) / float(hindsight), abs=0.02)
        assert float(ratio) < 1.3 and int(covered[:-1]) > 85


def test_the_plot_is_drawn(table, picture):
    assert "<svg" in picture.read_text()


def test_a_worker_gives_the_same_table(table, kafka):
    assert subprocess.run([*DEMO, "--kafka", kafka], capture_output=True, text=True).stdout == table


def test_the_dashboard_shows_live_estimates_alerts_and_dead_letters():
    with subprocess.Popen(
        [*DEMO, "--dashboard", "--listen", "127.0.0.1:0"], stderr=subprocess.PIPE, text=True
    ) as demo:
        try:
            url = next(found[0] for line in demo.stderr if (found := re.search(r"http://\S+", line)))

            def overview():
                with urlopen(f"{url.rstrip('/')}/api/overview") as response:
                    return json.load(response)

            first = overview()
            wait_until(lambda: overview()["estimates"] > first["estimates"], "more estimates")
            wait_until(lambda: any(tracker["alerting"] for tracker in overview()["trackers"]), "an alert")
        finally:
            demo.terminate()
    assert (first["matches"], first["dead_letters"] > 0, demo.returncode) == (20, True, 0)


def test_an_unreachable_broker_is_named(capsys):
    address = f"127.0.0.1:{free_port()}"
    assert main(["demo", "--kafka", address]) == 1
    assert address in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["--plot demo.gif", "--dashboard --plot a.png", "--seed -1", "--kafka a:b"])
def test_a_mistake_is_refused_by_name(capsys, flags):
    assert main(["demo", *flags.split()]) == 2
    assert flags.split()[0] in capsys.readouterr().err
