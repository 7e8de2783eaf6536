"""The demo's dashboard: paced streams in which something goes wrong now and then."""

import sys
import time

import numpy as np

from pipeline.cli._demo import as_records, trackers
from pipeline.engine.engine import Engine
from pipeline.theory.observations import clock
from pipeline.theory.scenes import LIVE_KEYS, MEASUREMENTS, Scene, with_faults
from pipeline.web.board import Board
from pipeline.web.dashboard import serve_dashboard
from pipeline.web.settings import Address

RATE = 20
# The streams have a past, so that the page opens on settled estimates a few seconds before a jump.
PAST = 1900


async def show_live(address: Address, seed: int) -> None:
    scene, engine = Scene(LIVE_KEYS, seed), Engine(trackers(), keep_changes=False)
    board = Board(MEASUREMENTS, source="simulated streams")
    offset = 0

    def advance(times: list[float]) -> None:
        nonlocal offset
        keys, payloads = with_faults(scene, times)
        board.add_output(engine.process(as_records(keys, payloads, offset)))
        offset += len(keys)

    async with serve_dashboard(address, board) as url:
        engine.warm_up()
        for times in np.split(time.time() - np.arange(PAST, 0, -1) / RATE, PAST // RATE):
            advance(times.tolist())
        print(f"The dashboard is at {url} (Ctrl-C ends it).", file=sys.stderr, flush=True)
        async for due in clock(None, RATE, most=RATE):
            advance(due)
