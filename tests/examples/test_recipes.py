import json
import re
import tomllib
from pathlib import Path

import pytest

from pipeline.cli import main

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
RECIPES = re.findall(r"^## ([^\n]+)\n\nFor `(\{.*?\})`.*?```toml\n(.*?)```", PAGE, re.MULTILINE | re.DOTALL)


def test_every_recipe_has_a_payload():
    assert len(RECIPES) == PAGE.count("```toml") > 0


@pytest.mark.parametrize(("title", "payload", "settings"), RECIPES, ids=[recipe[0] for recipe in RECIPES])
def test_a_recipe_tracks_its_own_payload(title, payload, settings, tmp_path):
    rows, config, output = tmp_path / "rows.jsonl", tmp_path / "settings.toml", tmp_path / "estimates.jsonl"
    rows.write_text("".join(json.dumps(json.loads(payload) | {"k": k, "time": k}) + "\n" for k in range(4)))
    config.write_text(settings)
    assert main(["run", str(rows), "--config", str(config), "--output", str(output), "--strict"]) == 0
    answered = {json.loads(line)["tracker"] for line in output.read_text().splitlines()}
    assert answered == {tracker["name"] for tracker in tomllib.loads(settings)["tracker"]}
