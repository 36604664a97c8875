"""CPython's asyncio and uvloop as contenders. usage: peer.py asyncio|uvloop WORKLOAD [SIZE]"""

import asyncio
import sys
import time

SWITCHES = 100


async def switch(count):
    async def task():
        for _ in range(SWITCHES):
            await asyncio.sleep(0)

    await asyncio.gather(*(task() for _ in range(count)))
    return count * SWITCHES


async def spawn(count):
    async def identity(value):
        return value

    await asyncio.gather(*[asyncio.create_task(identity(i)) for i in range(count)])
    return count


async def cancel(count):
    tasks = [asyncio.create_task(asyncio.sleep(3600)) for _ in range(count)]
    await asyncio.sleep(0)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    return count


async def measure(batch, size):
    print("ready", flush=True)
    for seconds in map(float, sys.stdin):
        began, done = time.perf_counter(), 0
        while time.perf_counter() - began < seconds:
            done += await batch(size)
        print(done / (time.perf_counter() - began), flush=True)


class Echo(asyncio.Protocol):
    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.transport.write(data)


async def echo(reader, writer):
    try:
        while data := await reader.read(262144):
            writer.write(data)
            await writer.drain()
    except ConnectionError:
        pass
    writer.close()


async def serve(style):
    if style == "protocols":
        server = await asyncio.get_running_loop().create_server(Echo, "127.0.0.1", 0, backlog=4096)
    else:
        server = await asyncio.start_server(echo, "127.0.0.1", 0, backlog=4096)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


loop_name, workload, *size = sys.argv[1:]
if loop_name == "uvloop":
    import uvloop

    uvloop.install()
batches = {"switch": switch, "spawn": spawn, "cancel": cancel}
asyncio.run(measure(batches[workload], int(size[0])) if workload in batches else serve(workload))
