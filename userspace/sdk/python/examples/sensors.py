"""Sensors that send only what has changed. This needs no daemon and no module.

Each sensor takes a frame of readings at every tick. A fingerprint tells it whether the
frame has changed at all, and a SyncTable makes a message for each reading that has. The
link must deliver each message exactly once, as a stream socket does.
"""

import array
import random
import socket
import threading

import atomik

SENSORS, READINGS, TICKS = 4, 64, 500
MESSAGE_BYTES = 16


def sense(link: socket.socket, frame: "array.array[int]", seed: int) -> None:
    weather = random.Random(seed)
    sent = atomik.SyncTable(READINGS)
    sent.on_delta(lambda message: link.sendall(message.to_bytes()))
    last = None
    with link:
        for _ in range(TICKS):
            if weather.random() < 0.2:
                frame[weather.randrange(READINGS)] += 1
            if (now := atomik.fingerprint(frame)) != last:
                last = now
                for addr, reading in enumerate(frame):
                    sent.put(addr, reading)


def gather(link: socket.socket) -> tuple[atomik.SyncTable, int]:
    """Returns the gateway's copy of a sensor's readings, and the bytes that it took."""
    copy, received = atomik.SyncTable(READINGS), 0
    with link, link.makefile("rb") as stream:
        while message := stream.read(MESSAGE_BYTES):
            copy.receive(atomik.DeltaMessage.from_bytes(message))
            received += len(message)
    return copy, received


def main() -> None:
    frames = [array.array("Q", range(1000, 1000 + READINGS)) for _ in range(SENSORS)]
    links = [socket.socketpair() for _ in frames]
    for seed, (frame, (link, _)) in enumerate(zip(frames, links, strict=True)):
        threading.Thread(target=sense, args=(link, frame, seed)).start()

    copies, sizes = zip(*(gather(link) for _, link in links), strict=True)
    exact = sum(
        list(copy.snapshot().values()) == list(frame)
        for copy, frame in zip(copies, frames, strict=True)
    )
    whole = SENSORS * TICKS * READINGS * 8
    print(f"the gateway has the exact readings of {exact} of {SENSORS} sensors")
    print(f"they sent {sum(sizes)} bytes, where whole frames take {whole}")


if __name__ == "__main__":
    main()
