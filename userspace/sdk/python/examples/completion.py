"""Knowing when worker processes have done all tasks, though tasks make more tasks.

Each task has a random id, which is XORed into one context when the task is issued and
again when it is done. The context is 0 when no task is open, however many there were.
This uses the daemon at ATOMIK_SOCKET, or else the module.
"""

import multiprocessing
import secrets
from multiprocessing.queues import Queue

import atomik

OPEN, CHECKSUM = 0, 1
WORKERS, NUMBERS, SMALL = 3, 100_000, 1000

Task = tuple[int, range]


def new_task(numbers: range) -> Task:
    return secrets.randbits(64), numbers


def work(table: atomik.Table, queue: "Queue[Task | None]") -> None:
    with table.lane(range(CHECKSUM, CHECKSUM + 1)) as lane:
        while task := queue.get():
            own_id, numbers = task
            if len(numbers) > SMALL:
                parts = [new_task(numbers[0::2]), new_task(numbers[1::2])]
            else:
                parts = []
                for number in numbers:
                    lane.accum(CHECKSUM, number**3)
            # The parts open at the instant that this ends, so no 0 comes between.
            table.accum_many(OPEN, [own_id, *(part_id for part_id, _ in parts)])
            for part in parts:
                queue.put(part)


def main() -> None:
    store, name = atomik.Atomik.from_env(), f"tasks-{secrets.token_hex(4)}"
    table = store.create(name, 2)
    queue: Queue[Task | None] = multiprocessing.Queue()
    workers = [
        multiprocessing.Process(target=work, args=(table, queue), daemon=True)
        for _ in range(WORKERS)
    ]
    try:
        for worker in workers:
            worker.start()
        first = new_task(range(NUMBERS))
        table.accum(OPEN, first[0])
        queue.put(first)

        table.wait(OPEN, equals=0, timeout=60)
        print(f"all tasks are done, and the checksum is {table.read(CHECKSUM):#x}")
    finally:
        store.remove(name)
    for _ in workers:
        queue.put(None)
    for worker in workers:
        worker.join()


if __name__ == "__main__":
    main()
