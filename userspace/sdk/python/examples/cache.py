"""A cache that is kept in step on three nodes.

Each node caches rows of one database. A table has a version for each bucket of keys. A
node that writes a row XORs a random number into its version, and so every node's copy
of that row goes stale. A hit costs one read of a view, and no request.

    python cache.py SOCKET SOCKET SOCKET   three daemons with the same --nats
    python cache.py                        three nodes on ATOMIK_SOCKET, or the module
"""

import secrets
import sqlite3
import sys

import atomik

BUCKETS = 1024


def bucket(key: str) -> int:
    """The same on every node, which hash() is not."""
    return atomik.fingerprint(key.encode()) % BUCKETS


class Node:
    def __init__(self, versions: atomik.Table, database: sqlite3.Connection) -> None:
        self.versions = versions
        self.view = versions.view()
        self.database = database
        self.cache: dict[str, tuple[int, int]] = {}
        self.queries = 0

    def get(self, key: str) -> int:
        # The version comes first. If a write follows it, the next call sees another.
        version = self.view.read(bucket(key))
        if key not in self.cache or self.cache[key][0] != version:
            query = "SELECT price FROM prices WHERE name = ?"
            (price,) = self.database.execute(query, [key]).fetchone()
            self.cache[key] = version, price
            self.queries += 1
        return self.cache[key][1]

    def put(self, key: str, price: int) -> int:
        """Returns the bucket's new version."""
        with self.database:
            self.database.execute("REPLACE INTO prices VALUES (?, ?)", [key, price])
        change = atomik.Batch().accum(bucket(key), secrets.randbits(64))
        return self.versions.apply(change.read(bucket(key)))[0]


def main(sockets: list[str]) -> None:
    if len(sockets) not in (0, 3):
        sys.exit(__doc__)
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE prices (name PRIMARY KEY, price)")
    database.execute("INSERT INTO prices VALUES ('tea', 3), ('jam', 5)")

    name = f"cache-{secrets.token_hex(4)}"
    stores = [atomik.Atomik.connect(it) for it in sockets] or [atomik.Atomik.from_env()]
    tables = [it.create(name, BUCKETS, replicated=bool(sockets)) for it in stores]
    nodes = [Node(tables[n % len(tables)], database) for n in range(3)]
    print("at first, tea costs", [node.get("tea") for node in nodes])

    for number, writer in enumerate(nodes, 1):
        version = writer.put("tea", 10 * number)
        # Between machines, a change takes some milliseconds to arrive.
        for node in nodes:
            node.versions.wait(bucket("tea"), equals=version, timeout=60)
            for _ in range(1000):
                node.get("tea")
                node.get("jam")
        print(f"after node {number} wrote, it costs", [it.get("tea") for it in nodes])

    print("queries:", [node.queries for node in nodes])
    for store in stores:
        store.remove(name)


if __name__ == "__main__":
    main(sys.argv[1:])
