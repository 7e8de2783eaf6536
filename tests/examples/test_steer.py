import re
import subprocess
import sys
from pathlib import Path

from tests.support.topics import unique

EXAMPLES = Path(__file__).parents[2] / "examples"


def steer(*flags):
    command = [sys.executable, EXAMPLES / "steer.py", *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_steering_over_standard_input_keeps_the_level_near_its_target():
    steered, fixed = map(float, re.search(r"([\d.]+) steered, ([\d.]+) at a fixed", steer()).groups())
    assert steered < 0.1 < 0.4 < fixed


def test_steering_through_the_topics_gives_the_same_doses(kafka, tmp_path):
    config, name = tmp_path / "dose.toml", unique("dosing")
    text = (EXAMPLES / "dose.toml").read_text()
    config.write_text(text.replace('"dosing"', f'"{name}"').replace('"readings"', f'"{name}.readings"'))
    assert steer("--rounds", "41", "--kafka", kafka, "--config", config) == steer("--rounds", "41")
