# SPDX-License-Identifier: MIT
"""Writes one typed table as DuckDB, pandas and polars export it, and as SQL for the others."""

import datetime
import decimal
import json
import pathlib

import duckdb
import pandas
import polars

COLUMNS = {
    "id": "integer",
    "Full_Name": "text",
    "price": "numeric(12, 3)",
    "ratio": "double precision",
    "stock": "bigint",
    "isOpen": "boolean",
    "day": "date",
    "seen": "timestamp",
    "paid": "timestamptz",
    "opens": "time",
    "tags": "json",
}
NAMES = ["bolt", 'say "hi", twice', "two\nlines", "Malmö", "007", "C:\\tmp", None]
RATIOS = [0.1, 1e-7, 2.5e21, -3.0, 1234.5678, None]
START = datetime.datetime(2024, 2, 28)
ZONE = datetime.timezone(datetime.timedelta(hours=5, minutes=30))


def row(n):
    moment = START + datetime.timedelta(hours=6 * n, microseconds=n % 3 * 120_000)
    return (
        n,
        NAMES[n % 7],
        decimal.Decimal(n - 20) / 8,
        RATIOS[n % 6],
        None if n % 5 == 0 else n * 10**9,
        [True, False, None][n % 3],
        moment.date(),
        moment,
        moment.replace(tzinfo=ZONE),
        moment.time(),
        json.dumps({"size": n / 2, "at": [n, None, "é"]}),
    )


def literal(value):
    if value is None or isinstance(value, (int, float, decimal.Decimal)):
        return "NULL" if value is None else str(value)
    return "'" + str(value).replace("'", "''") + "'"


rows = [row(n) for n in range(1, 2501)]
columns = ", ".join(f"{name} {kind}" for name, kind in COLUMNS.items())
values = ", ".join(f"({', '.join(map(literal, row))})" for row in rows)
sql = f"CREATE TABLE parts ({columns}); INSERT INTO parts VALUES {values};"
pathlib.Path("parts.sql").write_text(sql)

duckdb.sql(sql)
for name, options in [
    ("csv", ""),
    ("jsonl", "(FORMAT json)"),
    ("json", "(ARRAY)"),
    ("parquet", "(ROW_GROUP_SIZE 2048)"),
    ("gzip.parquet", "(COMPRESSION gzip, PARQUET_VERSION v2)"),
    ("brotli.parquet", "(COMPRESSION brotli)"),
]:
    duckdb.sql(f"COPY parts TO 'export.duckdb.{name}' {options}")

table = pandas.DataFrame(rows, columns=list(COLUMNS))
table.to_csv("export.pandas.csv")
table.to_csv("export.pandas.tsv.gz", sep="\t", index=False)

frame = polars.DataFrame(rows, schema=list(COLUMNS), orient="row")
frame.write_csv("export.polars.csv")
frame.write_ndjson("export.polars.jsonl")
frame.write_parquet("export.polars.parquet", row_group_size=700)
frame.write_parquet("export.polars.lz4.parquet", compression="lz4")

duckdb.sql(r"""COPY (SELECT 1 AS id, 18446744073709551615::UBIGINT AS huge, 0.1::FLOAT AS small,
    -0.05::DECIMAL(38, 20) AS wide, '1969-12-31 23:59:59.999999001'::TIMESTAMP_NS AS early,
    'infinity'::DATE AS never, '00112233-4455-6677-8899-aabbccddeeff'::UUID AS uuid,
    '\x00\xFF'::BLOB AS bytes, {'b': [1.5, NULL], 'a': {'day': DATE '2024-01-02'}} AS nested,
    MAP {7: '7'} AS map, []::INTEGER[] AS none, NULL::INTEGER[] AS missing
) TO 'kinds.parquet'""")
