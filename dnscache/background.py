"""Tasks that run beside the serving of queries, and errors that have no caller to be raised to."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 60.0
# One cancellation is not always enough. An error that arrives with it takes its place, and in Python 3.11
# `asyncio.wait_for` drops it if the work ends at that moment.
_CANCEL_EVERY = 0.05


class Background:
    """Holds tasks, and reports their errors to the event loop's exception handler."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run the work once."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._on_done)

    def keep_running(self, work: Callable[[], Awaitable[None]]) -> None:
        """Run the work, and start it again after a pause each time that it raises."""
        self.spawn(_restart_after_errors(work))

    async def finish(self) -> None:
        """Wait until every task has ended by itself."""
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def stop(self) -> None:
        """Cancel every task, and wait for its end."""
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=_CANCEL_EVERY)

    def _on_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            report_fault(error, "a background task failed")


async def _restart_after_errors(work: Callable[[], Awaitable[None]]) -> None:
    pause = _FIRST_PAUSE
    while True:
        try:
            return await work()
        except Exception as error:
            report_fault(error, "a background task failed")
        await asyncio.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


async def run_together(*works: Coroutine[Any, Any, None]) -> None:
    """Run the works until one ends or raises, or the caller is cancelled. None of them outlives the call.

    `asyncio.TaskGroup` cancels only once, and would wait for ever for a task that lost its cancellation.
    """
    tasks = [asyncio.create_task(work) for work in works]
    cancellation = None
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        while running := [task for task in tasks if task.cancel()]:
            try:
                await asyncio.wait(running, timeout=_CANCEL_EVERY)
            except asyncio.CancelledError as error:
                cancellation = error
        # An error that nobody has read would be logged by asyncio.
        errors = {task: task.exception() for task in tasks if not task.cancelled()}
    if cause := cancellation or next(filter(None, map(errors.get, ended)), None):
        raise cause


def report_fault(error: BaseException, message: str = "a lookup failed") -> None:
    """Have the event loop log an error that must not keep other clients from getting their answers."""
    asyncio.get_running_loop().call_exception_handler({"message": message, "exception": error})


async def wait_until_set(event: asyncio.Event, seconds: float | None) -> bool:
    """Wait for the event, but no longer than this. Says whether it is set."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
