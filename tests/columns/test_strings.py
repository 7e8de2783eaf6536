"""`Strings` against a plain list."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.columns.strings import Strings, joined, lengths_of

PIECES = st.lists(st.lists(st.sampled_from(b"a\n\x00\xff"), max_size=4).map(bytes), max_size=6)


def assert_same(found, pieces):
    assert list(found) == list(found.packed()) == [found[n] for n in range(len(found))] == pieces
    assert list(found[1::2]) == pieces[1::2]
    assert (lengths_of(found).tolist(), joined(found)) == (list(map(len, pieces)), b"".join(pieces))


@settings(derandomize=True, deadline=None, database=None)
@given(PIECES, PIECES.filter(bool), st.lists(st.integers(0, 5)))
def test_they_are_their_pieces_whatever_those_hold(first, second, places):
    places = np.array(places, np.int64) % len(second)
    taken, expected = Strings.of(second).take(places), [second[place] for place in places]
    assert_same(Strings.of(first), first)
    assert_same(taken, expected)
    assert_same(Strings.concatenate([taken, Strings.of(first), taken]), expected + first + expected)


def test_a_long_column_is_read_whole():
    pieces = [b"%d" % n + b"\xff" * (n == 3000) for n in range(5000)]
    assert_same(Strings.of(pieces), pieces)


def test_text_that_was_left_behind_does_not_pile_up():
    held = Strings.of([b"first"])
    for _ in range(100):
        held = Strings.concatenate([held, Strings.of([b"x" * 100])]).take(np.array([0]))
    assert list(held) == [b"first"] and len(held.text) < 300
