"""The one thread that decodes, updates and encodes.

Off the event loop, a commit goes on while the next batch is worked out, and no slow gain or first
compilation can starve the heartbeats. Being one thread, it needs no locks around an engine.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_THREAD = ThreadPoolExecutor(max_workers=1, thread_name_prefix="compute")


async def compute(function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    return await asyncio.get_running_loop().run_in_executor(_THREAD, function, *arguments)
