"""Running several coroutines at once, so that none outlives the call.

`asyncio.TaskGroup` gives the same guarantee, but cannot end with its first task, and wraps errors in an
`ExceptionGroup`. The callers here catch plain exceptions such as `DeviceError`.
"""

import asyncio
from collections.abc import Coroutine
from typing import Any


async def race(*contenders: Coroutine[Any, Any, Any]) -> int:
    """Run coroutines until the first of them finishes, then cancel the others and wait until they have ended.

    If the winner raised an exception, it is raised here. Those of the others are dropped.

    Returns:
        The index of the winner. If several finish together, the earliest argument wins.
    """
    running = [asyncio.create_task(contender) for contender in contenders]
    try:
        await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
        winner = next(index for index, task in enumerate(running) if task.done())
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
    running[winner].result()
    return winner


async def all_of(*members: Coroutine[Any, Any, Any]) -> None:
    """Run coroutines until all have finished. The first to fail cancels the others, and its exception is raised."""
    running = [asyncio.create_task(member) for member in members]
    try:
        await asyncio.gather(*running)
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
