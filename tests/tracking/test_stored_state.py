"""State saved by a release opens in every later one. Never rewrite the samples: add those of a new format."""

import json
from pathlib import Path

import pytest

from pipeline import Tracker
from pipeline.tracking.gains import GAINS
from pipeline.tracking.method import Method

SAMPLES = [json.loads(line) for line in Path(__file__).with_name("saved-1.jsonl").read_text().splitlines()]


def test_every_built_in_gain_has_a_sample():
    kinds = {gain.model_fields["kind"].default for gain in GAINS}
    assert {sample["settings"]["gain"]["kind"] for sample in SAMPLES} == kinds - {"custom"}


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: str(sample["settings"]["gain"]))
def test_a_stored_tracker_goes_on_as_it_did(sample):
    method = Method(**sample["settings"])
    tracker = Tracker(method.gain, initial=method.initial)
    tracker.restore(sample["state"].encode())
    tracker.update_many(sample["next"], **sample["fields"])
    assert tracker.estimate == pytest.approx(sample["estimate"], rel=1e-9)
