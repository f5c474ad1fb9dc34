"""proxy.py FOLDER: Unix sockets in FOLDER that lose replies in four ways.

flaky.sock    leads to daemon.sock, and now and then cuts a request or a reply short, or goes silent.
mute.sock     leads to daemon.sock, and loses the reply to every write that has an id.
switch.sock   leads to daemon.sock until the first write, loses its reply, and then leads to own.sock.
restart.sock  leads to a daemon of its own, which restarts between each write and its reply.

Each id that comes through flaky.sock a second time adds a line to the file `resent`.
"""

import asyncio
import contextlib
import random
import re
import signal
import sys
from pathlib import Path

folder = Path(sys.argv[1])
dice = random.Random(1)
ID = re.compile(rb"\r\nID\r\n\$\d+\r\n(\S+)\r\n\$\d+\r\n(\d+)\r\n")
seen, resent = set(), []
own_daemon = None
switched = asyncio.Event()


async def restart_daemon():
    global own_daemon
    if own_daemon:
        own_daemon.terminate()
        await own_daemon.wait()
    socket = folder / "own.sock"
    own_daemon = await asyncio.create_subprocess_exec(
        *("atomikd", "--in-process", "--socket", socket, "--data", folder / "own"),
        stderr=asyncio.subprocess.DEVNULL,
    )
    while True:
        with contextlib.suppress(OSError):
            (await asyncio.open_unix_connection(socket))[1].close()
            return
        await asyncio.sleep(0.01)


async def serve(mode, from_client, to_client):
    own = mode == "restart" or (mode == "switch" and switched.is_set())
    target = folder / ("own.sock" if own else "daemon.sock")
    from_daemon, to_daemon = await asyncio.open_unix_connection(target)
    doomed = False

    async def requests():
        nonlocal doomed
        while data := await from_client.read(1 << 16):
            if mode == "flaky" and dice.random() < 0.03:
                return to_daemon.write(data[: dice.randrange(len(data))])
            for write in ID.findall(data):
                doomed |= mode == "mute" or (mode == "restart" and write not in seen)
                if mode == "switch" and not switched.is_set():
                    switched.set()
                    doomed = True
                if mode == "flaky" and write in seen:
                    resent.append(f"{write}\n")
                    (folder / "resent").write_text("".join(resent))
                seen.add(write)
            to_daemon.write(data)

    async def replies():
        while data := await from_daemon.read(1 << 16):
            if doomed:
                return await restart_daemon() if mode == "restart" else None
            luck = dice.random() if mode == "flaky" else 1
            if luck < 0.005 and b"QUEUED" in data:
                await asyncio.Future()
            if luck < 0.12:
                return to_client.write(data[: dice.randrange(len(data))])
            to_client.write(data)

    halves = [asyncio.create_task(half()) for half in (requests, replies)]
    await asyncio.wait(halves, return_when=asyncio.FIRST_COMPLETED)
    if mode == "restart" and doomed:
        await halves[1]
    for half in halves:
        half.cancel()
    await asyncio.gather(*halves, return_exceptions=True)
    to_client.close()
    to_daemon.close()


async def main():
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    await restart_daemon()
    for mode in ("flaky", "mute", "switch", "restart"):
        await asyncio.start_unix_server(
            lambda *ends, mode=mode: serve(mode, *ends), folder / f"{mode}.sock"
        )
    await stop.wait()
    own_daemon.terminate()
    await own_daemon.wait()


asyncio.run(main())
