import pytest

from pipeline.web.board import Board


@pytest.fixture
def board():
    return Board(["p99", "mean"], source="a test")


@pytest.fixture
def p99(board):
    return board.trackers["p99"]
