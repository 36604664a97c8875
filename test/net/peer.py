"""A line echo server, or its client, on CPython's own asyncio."""

import asyncio
import ssl
import sys
from pathlib import Path

KEYS = Path(__file__).parent.parent / "fixtures" / "tls"


async def serve():
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(KEYS / "localhost.pem", KEYS / "localhost.key")
    finished = asyncio.Event()

    async def handle(reader, writer):
        async for line in reader:
            writer.write(line.upper())
            if line == b"starttls\n":
                await writer.start_tls(context)
        writer.close()
        finished.set()

    server = await asyncio.start_server(handle, "127.0.0.1", 0)
    print("port", server.sockets[0].getsockname()[1], flush=True)
    await finished.wait()


async def call(port):
    context = ssl.create_default_context(cafile=KEYS / "ca.pem")
    reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=context, server_hostname="localhost")
    data = bytes(range(256)) * 20_000
    writer.write(data)
    print(await reader.readexactly(len(data)) == data)
    writer.close()
    await writer.wait_closed()


asyncio.run(call(int(sys.argv[1])) if len(sys.argv) > 1 else serve())
