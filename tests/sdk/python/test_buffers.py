"""Arrays of deltas and fingerprints, from every kind of buffer."""

import array
import ctypes
import mmap
import pathlib
import subprocess
import sys
import tempfile
import unittest

import atomik
import numpy

WORDS = [1, 0x0102030405060708, 0x7FFFFFFFFFFFFFFF, 0x300]
ARRAY = numpy.array(WORDS, numpy.uint64)


class Deltas(unittest.TestCase):
    def writers(self):
        """Each way to take an array, and what it makes of WORDS."""
        table = atomik.Atomik.in_process().table(5)
        lane, context = table.lane(), atomik.AtomikContext()
        all_of = WORDS[0] ^ WORDS[1] ^ WORDS[2] ^ WORDS[3]

        def take():
            states = [table.exchange(addr, 0) for addr in range(5)]
            return [context.swap(0) | states[0], *states[1:]]

        return take, [
            (lambda it: lane.accum_array(1, it), [0, *WORDS]),
            (lambda it: table.accum_array(1, it), [0, *WORDS]),
            (lambda it: table.accum_many(2, it), [0, 0, all_of, 0, 0]),
            (context.accum_many, [all_of, 0, 0, 0, 0]),
        ]

    def test_the_values_count_and_not_how_they_are_stored(self):
        records = numpy.zeros(4, [("flag", "u1"), ("delta", "u8")])
        records["delta"] = WORDS
        forms = {
            "array": array.array("Q", WORDS),
            "signed": array.array("q", WORDS),
            "numpy": ARRAY,
            "big-endian": ARRAY.astype(">u8"),
            "big-endian and signed": ARRAY.astype(">i8"),
            "every other": ARRAY.repeat(2)[::2],
            "backwards": ARRAY[::-1].copy()[::-1],
            "unaligned": numpy.frombuffer(b"." + ARRAY.tobytes(), "u8", offset=1),
            "a field": records["delta"],
            "cast bytes": memoryview(b"..." + ARRAY.tobytes())[3:].cast("Q"),
            "ctypes": (ctypes.c_uint64 * 4)(*WORDS),
            "big-endian ctypes": (ctypes.c_uint64.__ctype_be__ * 4)(*WORDS),
            "list": WORDS,
            "numpy's integers": list(ARRAY),
        }
        take, writers = self.writers()
        for name, deltas in forms.items():
            for write, expected in writers:
                write(deltas)
                self.assertEqual(take(), expected, name)

    def test_the_top_bit_and_empty_arrays_are_taken(self):
        take, writers = self.writers()
        for write, _ in writers:
            write(array.array("Q"))
            write(iter([]))
            write(numpy.array([2**64 - 1], ">u8"))
            self.assertEqual(sorted(take()), [0, 0, 0, 0, 2**64 - 1])

    def test_what_is_not_an_array_of_deltas_changes_nothing(self):
        refused = [
            (TypeError, ARRAY.tobytes()),
            (TypeError, ARRAY.astype("f8")),
            (TypeError, ARRAY.astype("u4")),
            (TypeError, ARRAY.astype(object)),
            (TypeError, ARRAY.view([("low", "u4"), ("high", "u4")])),
            (TypeError, [1, 2.0]),
            (TypeError, {1: 2}),
            (TypeError, "12"),
            (TypeError, 5),
            (TypeError, numpy.ma.array(ARRAY, mask=[0, 1, 0, 0])),
            (ValueError, ARRAY.reshape(2, 2)),
            (ValueError, ARRAY[0]),
            (OverflowError, numpy.array([1, -1])),
            (OverflowError, numpy.array([1, -256], ">i8")),
            (OverflowError, [1, -1]),
            (OverflowError, [1, 2**64]),
        ]
        take, writers = self.writers()
        for error, deltas in refused:
            for write, _ in writers:
                with self.assertRaises(error, msg=repr(deltas)):
                    write(deltas)
        self.assertEqual(take(), [0] * 5)

    def test_a_long_array_arrives_whole(self):
        deltas = numpy.random.default_rng(1).integers(0, 2**64, 100_003, numpy.uint64)
        table = atomik.Atomik.in_process().create("t", len(deltas) + 1)
        table.lane().accum_array(1, deltas)
        table.accum_many(0, deltas[1:])
        all_of = numpy.bitwise_xor.reduce(deltas[1:])
        self.assertEqual(table.snapshot(), [all_of, *deltas.tolist()])


class Fingerprints(unittest.TestCase):
    def test_they_are_the_command_lines(self):
        for size in (0, 13, 3 << 20):
            data = numpy.random.default_rng(size).bytes(size)
            for function, flags in (atomik.fingerprint, []), (atomik.fold, ["--fold"]):
                command = ["atomik", "fingerprint", *flags, "-"]
                printed = subprocess.check_output(command, input=data)
                self.assertEqual(function(data), int(printed, 16))
                self.assertEqual(function(bytearray(data)), int(printed, 16))

    def test_a_buffer_counts_as_its_bytes_in_order(self):
        grid = numpy.arange(1, 25, dtype="u2").reshape(4, 6)
        named = numpy.ones(3, [("Odd", "u1"), ("b", "f4")])
        for data in (grid, grid.T, grid[::2, 1::3], grid[1, 1], named):
            for function in (atomik.fingerprint, atomik.fold):
                self.assertEqual(function(data), function(data.tobytes()))
        with mmap.mmap(-1, 5) as mapped:
            mapped[:] = b"hello"
            self.assertEqual(atomik.Fingerprint().load(mapped), 0x6F6C6C6568)

    def test_addresses_and_text_are_refused(self):
        objects = numpy.array(["a", []], object)
        for data in (objects, numpy.zeros(1, [("a", "O")]), "text", [1]):
            self.assertRaises(TypeError, atomik.fingerprint, data)

    def test_only_the_fold_misses_exchanged_words(self):
        first, second = b"first...second..", b"second..first..."
        self.assertEqual(atomik.fold(first), atomik.fold(second))
        self.assertNotEqual(atomik.fingerprint(first), atomik.fingerprint(second))


class GeneratedCode(unittest.TestCase):
    def test_it_is_imported_from_a_folder_of_its_own(self):
        with tempfile.TemporaryDirectory() as folder:
            package = pathlib.Path(folder, "atomik", "Edge")
            package.mkdir(parents=True)
            (package / "Pump.py").write_text("from atomik import Table as FlowMeter")
            script = "from atomik.Edge.Pump import FlowMeter; print(FlowMeter)"
            printed = subprocess.check_output(
                [sys.executable, "-c", script], cwd=folder
            )
        self.assertEqual(printed, b"<class 'atomik.Table'>\n")
