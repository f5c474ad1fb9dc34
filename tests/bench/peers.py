# SPDX-License-Identifier: MIT
"""peers.py duckdb-join|duckdb-hash|polars-join|polars-hash OLD NEW

Prints how many keys differ between two CSV files that are keyed by `id`.
"""

import importlib
import sys


def duckdb(way: str, old: str, new: str) -> int:
    connection = importlib.import_module("duckdb").connect()
    connection.execute(
        "SET enable_progress_bar = false; SET preserve_insertion_order = false"
    )
    side = "SELECT id, t AS row FROM read_csv(?) t"
    if way == "hash":
        side = (
            "SELECT id, hash(*COLUMNS(*)) AS row FROM read_csv(?, all_varchar = true)"
        )
    query = f"""SELECT id FROM ({side}) a FULL JOIN ({side}) b USING (id)
        WHERE a.row IS DISTINCT FROM b.row"""
    return len(connection.execute(query, [old, new]).fetchall())


def polars(way: str, old: str, new: str) -> int:
    pl = importlib.import_module("polars")
    row = pl.struct(pl.exclude("id"))
    sides = (
        pl.scan_csv(path).select("id", row=row.hash() if way == "hash" else row)
        for path in (old, new)
    )
    joined = next(sides).join(next(sides), on="id", how="full", coalesce=True)
    differing = joined.filter(pl.col("row").ne_missing(pl.col("row_right"))).select(
        "id"
    )
    return len(differing.collect(engine="streaming"))


name, way = sys.argv[1].split("-")
print({"duckdb": duckdb, "polars": polars}[name](way, *sys.argv[2:]))
