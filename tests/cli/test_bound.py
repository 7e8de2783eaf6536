import json
import math

import pytest

from pipeline.cli import main

PLACE = ["--radius", "10", "--drift", "0.001"]


def report(capsys, *flags):
    assert main(["bound", *PLACE, "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_given_step_is_bounded_term_by_term_beside_the_best(capsys):
    flags = "--lambda-1 1 --lambda-2 2 --gain-variance 4 --bias 0.1 --step constant:gamma=0.1 --window 100"
    [theorem] = report(capsys, *flags.split())["theorems"]
    terms = {"start": 20 * math.exp(-5), "noise": 6.0, "drift": 0.3, "bias": 3.0}
    assert theorem["given"] == pytest.approx(
        {"step": 0.1, "window": 100, "total": sum(terms.values())} | terms
    )
    assert theorem["best"]["total"] < theorem["given"]["total"]


def test_a_schedule_is_capped_as_a_tracker_would_cap_it(capsys):
    flags = "--model arch1:largest=0.5,truncation=4 --step static:scale=100 --updates 10"
    assert report(capsys, *flags.split())["theorems"][0]["given"]["step"] == 0.25


def test_flags_override_a_model_and_a_bounded_gain_adds_theorem_2(capsys):
    found = report(capsys, "--model", "poisson:largest=20", "--gain-bound", "50", "--p", "4")
    assert (found["constants"]["gain_variance"], found["constants"]["gain_bound"]) == (20, 50)
    assert [(one["theorem"], one["p"]) for one in found["theorems"]] == [(1, 1), (2, 4)]


def test_the_table_shows_the_same_figures(capsys):
    best = report(capsys, "--model", "mean")["theorems"][0]["best"]
    main(["bound", *PLACE, "--model", "mean"])
    assert capsys.readouterr().out.split()[-2:] == ["bound", f"{best['total']:.4g}"]


def test_a_bound_that_no_step_improves_says_so(capsys):
    main(["bound", *PLACE, "--model", "mean:noise_variance=1e9"])
    assert "no guide" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("", "--model"),
        ("--model gamma", "Choose from mean"),
        ("--model poisson", "largest must be given"),
        ("--model poisson:most=3", "It takes largest"),
        ("--model gaussian:covariance=[[1,2],[2,1]]", "positive definite"),
        ("--model mean --lambda-1 3", "must not exceed"),
        ("--model mean --gain-variance nan", "--gain-variance"),
        ("--model mean --drift -1", "--drift"),
        ("--model mean --radius 0", "--radius"),
        ("--model mean --p 2", "gain_bound"),
        ("--model mean --gain-bound 1 --p 0.5", "--p"),
        ("--model mean --step auto", "auto"),
        ("--model mean --step constant:gamma=2", "1 / lambda_2"),
        ("--model mean --step constant:gamma=0.1 --window 0", "window"),
        ("--model mean --updates 99999999999", "--updates"),
        ("--model mean --drift 1e308", "too large"),
    ],
)
def test_a_mistake_gets_one_message(capsys, flags, named):
    assert main(["bound", *PLACE, *flags.split()]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert named in line
