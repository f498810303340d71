"""Waiting for whichever of several things happens first."""

import asyncio
from collections.abc import Coroutine
from typing import Any


async def race(*contenders: Coroutine[Any, Any, Any]) -> int:
    """The index of the first to finish, once the others are cancelled and gone. Its exception is raised."""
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
    """Return when every one has. The first to fail cancels the others, and its exception is raised."""
    running = [asyncio.create_task(member) for member in members]
    try:
        await asyncio.gather(*running)
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
