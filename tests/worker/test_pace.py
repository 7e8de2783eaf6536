import pytest

from pipeline.worker.loop.pace import Load, Pace


def settled(**cost_of_a_record):
    """The size at which rounds level off under an endless backlog."""
    pace = Pace(None)
    for _ in range(20):
        records = pace.records(partitions=1)
        pace.note(Load(records, **{name: cost * records for name, cost in cost_of_a_record.items()}))
    return pace.records(partitions=1)


@pytest.mark.parametrize(
    "cost, records",
    [
        ({}, 400_000),
        ({"written_bytes": 1024}, 65_536),
        ({"written_bytes": 1024, "state_bytes": 512}, 32_768),
        ({"compute_seconds": 1e-3}, 1000),
        ({"commit_seconds": 1e-3}, 2000),
    ],
)
def test_rounds_grow_until_they_meet_their_tightest_limit(cost, records):
    assert settled(**cost) == pytest.approx(records, abs=1)


def test_a_lump_of_rows_is_spread_over_rounds_but_a_lasting_backlog_makes_them_grow():
    pace, allowed = Pace(None), []
    for backed_up in [False, True, True, True, True, False]:
        pace.note(Load(records=100_000, backed_up=backed_up))
        allowed.append(pace.rows(partitions=1, routed=0))
    assert allowed[0] == allowed[1] == allowed[2] == allowed[5] < allowed[3] < allowed[4]
    assert pace.rows(partitions=1, routed=200_000) > 200_000
