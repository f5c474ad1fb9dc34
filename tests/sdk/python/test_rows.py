"""Digests and comparisons, against the command line's answers."""

import collections
import csv
import dataclasses
import datetime
import decimal
import gzip
import json
import os
import pathlib
import pickle
import random
import signal
import sqlite3
import subprocess
import tempfile
import threading
import unittest
import uuid

import atomik
import numpy
from test_shared import Daemon


def as_printed(comparison, show):
    """What `atomik compare --json` prints."""

    def column(it):
        values = {"old": it.old, "new": it.new}
        known = {k: v for k, v in values.items() if not isinstance(v, atomik.Missing)}
        return {"name": it.name} | known | ({} if it.certain else {"certain": False})

    def row(it):
        hashed = {"key_hash": f"{it.key_hash:#018x}"} if it.key_hash else {}
        columns = {"columns": list(map(column, it.columns))} if show else {}
        return {"change": it.change, "key": it.key} | hashed | columns

    names = ("columns_removed", "columns_added")
    columns = {it: getattr(comparison, it) for it in names if getattr(comparison, it)}
    rows = list(map(row, comparison.differences))
    return {"equal": comparison.equal, "differences": rows} | columns


class Rows(unittest.TestCase):
    def setUp(self):
        self.folder = pathlib.Path(self.enterContext(tempfile.TemporaryDirectory()))
        chance = random.Random(7)
        texts = ["a,b", 'say "hi"', "two\nlines", " é ", "1.50", "1.5", "1.504", None]
        self.old = [
            {"id": str(n), "site": "xy"[n % 2], "note": chance.choice(texts)}
            for n in range(300)
        ]
        self.new = [
            it | {"note": chance.choice(texts)} if chance.random() < 0.2 else it
            for it in self.old[3:]
        ] + [{"id": "-k" * 40, "site": "x", "note": "new"}]
        chance.shuffle(self.new)
        self.old_file, self.new_file = (
            self.csv("old", self.old),
            self.csv("new", self.new),
        )

    def csv(self, name, rows, encoding="utf-8", **dialect):
        path = self.folder / name
        with path.open("w", encoding=encoding, newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]), **dialect)
            writer.writeheader()
            writer.writerows(rows)
        return path

    def cli(self, *arguments):
        command = ["atomik", "compare", "--json", *arguments]
        return json.loads(
            subprocess.run(command, capture_output=True, check=False).stdout
        )

    def test_files_and_iterables_get_the_command_lines_answers(self):
        packed = self.folder / "packed"
        saved = self.csv("saved", self.new, "utf-16", delimiter=";")
        packed.write_bytes(gzip.compress(saved.read_bytes()))
        cases = [
            ("--key id", {"key": "id"}),
            ("--key site --key id --show", {"key": ["site", "id"], "show": True}),
            ("--key id --ignore note", {"key": "id", "ignore": ("note",)}),
            ("--key id --columns site", {"key": "id", "columns": "site"}),
            ("--key id --round 0 --trim", {"key": "id", "round": 0, "trim": True}),
            ("--key id --normalize", {"key": "id", "normalize": True, "trim": False}),
            ("--key id --format csv", {"key": "id", "format": "csv"}),
            ("", {}),
        ]
        for flags, options in cases:
            expected = self.cli(*flags.split(), self.old_file, self.new_file)
            self.assertTrue(expected["differences"])
            for old, new in [
                (self.old_file, str(self.new_file)),
                (self.old_file, packed),
                (iter(self.old), self.new_file),
                (self.old_file, self.new),
                (self.old, (it for it in self.new)),
            ]:
                found = atomik.compare(old, new, **options)
                self.assertEqual(as_printed(found, "show" in options), expected, flags)

    def test_digests_are_the_command_lines_and_compare_as_there(self):
        theirs = self.folder / "theirs"
        flags = ["--key", "id", "--capacity", "500", "-o", theirs]
        subprocess.run(["atomik", "digest", *flags, self.old_file], check=True)
        digest = atomik.digest(self.old_file, key="id", capacity=500)
        self.assertEqual(digest.to_bytes(), theirs.read_bytes())
        self.assertEqual(atomik.digest(self.old, key="id", capacity=500), digest)
        self.assertEqual(atomik.Digest.load(theirs), pickle.loads(pickle.dumps(digest)))
        self.assertEqual(digest.capacity, 500)

        found = atomik.compare(digest, self.new, show=True)
        expected = self.cli("--show", theirs, self.new_file)
        self.assertEqual(as_printed(found, True), expected)
        later = atomik.digest(self.new, key="id")
        later.save(self.folder / "later")
        found = atomik.compare(theirs, later)
        self.assertEqual(
            as_printed(found, False), self.cli(theirs, self.folder / "later")
        )
        self.assertIsNotNone(found.differences[0].key_hash)
        self.assertRegex(found.added[0], r"^[-k]+\.\.\.[0-9a-f]{16}$")
        whole = atomik.digest(self.new, key="id", key_bytes=100)
        self.assertEqual(atomik.compare(whole, self.old).removed, ["-k" * 40])

    def test_a_table_can_be_a_side(self):
        daemon = Daemon(self, "--in-process")
        flags = ["--key", "id", "--table", "parts", self.old_file]
        subprocess.run(["atomik", "digest", *flags], check=True)
        expected = self.cli("table:parts", self.new_file)
        for side in ("table:parts", daemon.store.open_table("parts")):
            self.assertEqual(
                as_printed(atomik.compare(side, self.new), False), expected
            )

    def test_the_lists_the_columns_and_the_notes(self):
        old = [{"id": 1, "a": 1, "gone": 0}, {"id": 2, "a": None, "gone": 0}]
        new = [{"id": 2, "a": "", "come": 0}, {"id": 3, "a": 1, "come": 0}]
        found = atomik.compare(old, new, key="id", show=True)
        self.assertEqual(
            [found.removed, found.changed, found.added], [["1"], ["2"], ["3"]]
        )
        self.assertEqual(
            [found.columns_removed, found.columns_added], [["gone"], ["come"]]
        )
        self.assertEqual(
            found.differences[1].columns, (atomik.ColumnChange("a", None, "", True),)
        )
        self.assertIn("the old iterable", " ".join(found.notes))
        self.assertRaises(TypeError, bool, found)

    def test_no_rows_at_all(self):
        self.assertTrue(atomik.compare([], [], key="id").equal)
        self.assertEqual(len(atomik.compare([], self.old_file, key="id").added), 300)
        self.assertEqual(len(atomik.compare(self.old, [], key="id").removed), 300)

    def test_bytes_that_are_not_utf8_are_kept(self):
        (self.folder / "latin").write_bytes(b"id\ncaf\xe9\n")
        found = atomik.compare([], self.folder / "latin", key="id", quiet=True)
        self.assertEqual(list(map(os.fsencode, found.added)), [b"caf\xe9"])

    def test_every_kind_of_row(self):
        database = sqlite3.connect(":memory:")
        self.addCleanup(database.close)
        database.row_factory = sqlite3.Row
        kinds = [
            collections.namedtuple("Row", "id name")(1, "a"),
            dataclasses.make_dataclass("Row", ["id", "name"])(1, "a"),
            database.execute("SELECT 1 AS id, 'a' AS name").fetchone(),
        ]
        for row in kinds:
            self.assertTrue(atomik.compare([{"id": "1", "name": "a"}], [row]).equal)
        (self.folder / "bare").write_text("1,a\n2,b\n")
        found = atomik.compare(
            self.folder / "bare", [(1, "a"), [2, "c"]], key="1", no_header=True
        )
        self.assertEqual(found.changed, ["2"])
        twice = database.execute("SELECT 1 AS a, 2 AS a")
        self.assertRaisesRegex(ValueError, "same name", atomik.digest, twice)

    def test_every_kind_of_value(self):
        texts = [
            (2**70, "1180591620717411303424"),
            (0.1, "0.1"),
            (float("nan"), "nan"),
            (True, "true"),
            (decimal.Decimal("1.50"), "1.50"),
            (datetime.date(2024, 5, 6), "2024-05-06"),
            (
                datetime.datetime(2024, 5, 6, 7, 8, tzinfo=datetime.UTC),
                "2024-05-06 07:08:00+00:00",
            ),
            (uuid.UUID(int=1), "00000000-0000-0000-0000-000000000001"),
            (b"\x00\xff", "\\x00ff"),
            ({"b": (1, None), "a": 2}, '{"a":2,"b":[1,null]}'),
            (numpy.int8(-3), "-3"),
            (numpy.float64(2.5), "2.5"),
        ]
        for value, text in texts:
            self.assertTrue(atomik.compare([{"a": value}], [{"a": text}]).equal, text)

    def test_errors(self):
        def refuses(error, text, old, **options):
            with self.assertRaisesRegex(error, text):
                atomik.compare(old, self.new, **options)

        refuses(FileNotFoundError, "none.csv", self.folder / "none.csv")
        twice = [{"id": 1}, {"id": 1}]
        refuses(ValueError, "the old iterable: line 1 and line 2", twice, key="id")
        cursor = iter(self.old)
        self.assertRaisesRegex(
            ValueError, "one iterator", atomik.compare, cursor, cursor
        )
        refuses(ValueError, "nope", self.old, key="nope")
        refuses(ValueError, "--round", self.old, round=-1)
        refuses(TypeError, "no option 'kye'", self.old, kye="id")
        refuses(TypeError, "cannot be a object", [{"id": object()}])
        refuses(TypeError, "cannot name a column", [{None: 1}])
        refuses(TypeError, "cannot be a str", ["id,note", "1,a"])
        refuses(TypeError, "not rows", {"id": [1, 2]})
        refuses(ZeroDivisionError, "", ({"id": 1 / n} for n in (1, 0)))
        self.assertRaises(ValueError, atomik.Digest.from_bytes, b"ATOMIKDG")
        self.assertRaises(ValueError, atomik.Digest.load, self.old_file)
        self.assertRaises(FileNotFoundError, atomik.Digest.load, self.folder / "none")
        self.assertRaises(ValueError, atomik.digest, self.old, capacity=0)

    def test_too_many_differences_for_a_digest_are_an_error(self):
        digest = atomik.digest(self.old, key="id", capacity=1)
        many = [it | {"id": str(n)} for n, it in enumerate(self.old * 20)]
        with self.assertRaises(atomik.CapacityError) as caught:
            atomik.compare(digest, atomik.digest(many, key="id", capacity=1))
        self.assertEqual(
            pickle.loads(pickle.dumps(caught.exception)).capacity, digest.capacity
        )

    def test_ctrl_c_ends_a_comparison(self):
        pipe, done = self.folder / "pipe", threading.Event()
        os.mkfifo(pipe)

        def interrupt():
            with pipe.open("w"):
                os.kill(os.getpid(), signal.SIGINT)
                done.wait()

        threading.Thread(target=interrupt).start()
        self.addCleanup(done.set)
        self.assertRaises(KeyboardInterrupt, atomik.compare, pipe, self.new_file)

    def test_the_databases_and_parquet_are_built_in(self):
        socket = self.folder / "redis"
        command = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", ""]
        server = self.enterContext(subprocess.Popen(command, stdout=subprocess.PIPE))
        self.addCleanup(server.kill)
        next(line for line in server.stdout if b"accept connections" in line)
        subprocess.check_output(["redis-cli", "-s", socket, "MSET", "a", "1", "b", "2"])
        url, before = f"redis+unix://{socket}", self.folder / "before"
        atomik.digest(url).save(before)
        subprocess.check_output(["redis-cli", "-s", socket, "SET", "b", "3"])
        found = atomik.compare(before, url)
        self.assertEqual(found.changed, ["b"])
        self.assertEqual(as_printed(found, False), self.cli(before, url))

        (self.folder / "cut").write_bytes(b"PAR1" + bytes(20) + b"PAR1")
        for source, options in [
            (self.folder / "cut", {}),
            (f"postgresql:///db?host={self.folder}", {"from_": "parts"}),
        ]:
            with self.assertRaises((ValueError, OSError)) as caught:
                atomik.digest(source, **options)
            flags = [f"--from={it}" for it in options.values()]
            command = ["atomik", "digest", "-o", before, *flags, source]
            said = subprocess.run(command, capture_output=True, text=True, check=False)
            self.assertIn(caught.exception.args[-1], said.stderr)
