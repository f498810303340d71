"""Runs indiserver, which cannot be told where to listen, in the network namespace that this process was given.

Usage: indi_host.py FD DRIVER...   Connections to the listening socket FD, made outside, are passed through to it.
SIGUSR1 cuts them all. A driver that connects to port 9999 reaches the Unix socket `hardware` in the working folder.
"""

import asyncio
import signal
import socket
import subprocess
import sys
from contextlib import suppress

writers = set()


async def pump(reader, writer):
    writers.add(writer)
    with suppress(OSError):
        while chunk := await reader.read(2**16):
            writer.write(chunk)
            await writer.drain()
    writers.discard(writer)
    writer.close()


async def relay(reader, writer):
    inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", 7624)
    await asyncio.gather(pump(reader, inner_writer), pump(inner_reader, writer))


async def relay_to_hardware(reader, writer):
    outer_reader, outer_writer = await asyncio.open_unix_connection("hardware")
    await asyncio.gather(pump(reader, outer_writer), pump(outer_reader, writer))


async def main(listener):
    await asyncio.start_server(relay_to_hardware, "127.0.0.1", 9999)
    while True:
        with suppress(OSError), socket.create_connection(("127.0.0.1", 7624)):
            break
        await asyncio.sleep(0.05)
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, lambda: [own.close() for own in writers])
    print("ready", flush=True)
    await (await asyncio.start_server(relay, sock=listener)).serve_forever()


if __name__ == "__main__":
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with subprocess.Popen(["indiserver", *sys.argv[2:]]):
        asyncio.run(main(socket.socket(fileno=int(sys.argv[1]))))
