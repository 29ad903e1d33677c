"""Starts tests against the lab's server, says when all are under way, and waits to be killed.

Usage: python -m benchmarks.doomed TESTS
"""

import asyncio
import sys

from pathgauge import measure_capacity_async
from tests.rigs.lab import SERVER
from tests.rigs.processes import KEY


async def run(tests):
    under_way = set()

    async def one(number):
        def note(_):
            under_way.add(number)
            if len(under_way) == tests:
                print("under way", flush=True)

        way = ("down", "up")[number % 2]
        options = {"max_bandwidth_mbps": 1, "duration_s": 10, "sub_interval_ms": 500}
        await measure_capacity_async(SERVER, key=KEY, direction=way, on_progress=note, **options)

    await asyncio.gather(*map(one, range(tests)))


if __name__ == "__main__":
    asyncio.run(run(int(sys.argv[1])))
