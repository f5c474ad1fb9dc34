"""atomik-core's classes: against that package, and where they do better."""

import array
import copy
import inspect
import os
import pickle
import random
import sys
import threading
import unittest
from collections.abc import Iterator

import atomik
import atomik_core

CLASSES = ["AtomikContext", "AtomikTable", "DeltaStream", "Fingerprint", "SyncTable"]
WIDTHS = [1, 7, 8, 12, 16, 24, 32, 63, 64, 64, 64, 65, 72, 127, 128, 129, 256, 1000]
SIZE = 5


def plain(value):
    """`value` with the objects of either package turned into what they show."""
    if isinstance(value, (list, tuple, Iterator)):
        return [plain(it) for it in value]
    if isinstance(value, dict):
        return plain(list(value.items()))
    if type(value).__name__ in ("AtomikContext", "SyncTable"):
        return repr(value), plain(value.snapshot())
    return type(value).__name__, repr(value)


class Player:
    """Makes the same random calls on either package, and notes what comes of each."""

    def __init__(self, package, kind, seed):
        self.package, self.random, self.heard = package, random.Random(seed), []
        # atomik-core never returns from a fold of less than 8 bits.
        widths = [it for it in WIDTHS if it >= 8 or kind != "Fingerprint"]
        self.width = self.random.choice(widths)
        self.it, self.other = self.make(kind), self.make(kind)
        self.moves = getattr(self, f"moves_of_{kind}")()

    def make(self, kind):
        options = {"width": self.width}
        if kind == "AtomikContext":
            options["initial_state"] = self.value()
        elif kind != "Fingerprint":
            options["num_contexts"] = SIZE
        self.width = self.random.choice([self.width, 64])
        return getattr(self.package, kind)(**options)

    def value(self):
        bits = self.random.choice([0, 1, 3, 8, 63, 64, 65, 128, 130, 1100])
        number = self.random.choice([self.random.getrandbits(bits), 2**bits - 1])
        return self.random.choice([number, number, number, -number])

    def junk(self):
        return self.random.choice([self.value(), True, 1.0, "1", None])

    def addr(self):
        return self.random.choice([*range(SIZE), *range(SIZE), SIZE, -1, 2**70])

    def data(self):
        size = self.random.choice([0, 1, 7, 8, 9, 31, 64, 200, 333])
        kind = self.random.choice([bytes, bytearray, memoryview])
        return kind(self.random.randbytes(size))

    def message(self):
        return self.package.DeltaMessage(self.addr(), self.value(), 3, seq=9)

    def moves_of_AtomikContext(self):
        it, other, value = self.it, self.other, self.value

        def leave():
            with it as entered:
                return entered is it

        def restored():
            snapshot = it.snapshot() | {"accumulator": value()}
            snapshot.pop(self.random.choice([*snapshot, None]), None)
            return type(it).from_snapshot(snap=snapshot)

        return [
            lambda: it.load(value=value()),
            lambda: it.accum(value()),
            lambda: it.accum(delta=self.junk()),
            lambda: other.accum(value()),
            lambda: it.rollback(delta=value()),
            lambda: it.swap(),
            lambda: it.swap(new_reference=self.random.choice([None, 0, value()])),
            lambda: it.merge(other=self.random.choice([it, other])),
            lambda: other.load(it.read()),
            lambda: [it, it.read(), it == other, it != other, it == it.read()],
            lambda: [it.reference, it.accumulator, it.is_clean, it.delta_count],
            lambda: [it.width, copy.copy(it), pickle.loads(pickle.dumps(it))],
            lambda: hash(it),
            lambda: type(it)(self.random.randint(-1, 3)),
            leave,
            restored,
        ]

    def moves_of_AtomikTable(self):
        it, addr, value = self.it, self.addr, self.value
        return [
            lambda: it.load(addr=addr(), initial_state=value()),
            lambda: it.accum(addr(), value()),
            lambda: it.accum(addr=1, delta=self.junk()),
            lambda: it.read(addr=addr()),
            lambda: it.read(self.junk()),
            lambda: it.swap(addr()),
            lambda: it.swap(addr(), new_reference=value()),
            lambda: it.context(addr=addr()).accum(value()),
            lambda: [it.context(2) is it.context(2), it.context(addr())],
            lambda: it.batch_accum(deltas={0: value(), SIZE - 1: value()}),
            lambda: [it, it.snapshot(), it.num_contexts, it.width],
            lambda: [copy.deepcopy(it), pickle.loads(pickle.dumps(it)).context(1)],
            lambda: type(it)(self.random.randint(-1, 2), self.random.randint(0, 2)),
        ]

    def moves_of_DeltaStream(self):
        it, addr, value = self.it, self.addr, self.value
        message = self.package.DeltaMessage
        return [
            lambda: it.load(addr=addr(), initial_state=value()),
            lambda: it.accum(addr=addr(), delta=value()),
            lambda: it.apply(msg=self.message()),
            lambda: it.read(addr=addr()),
            lambda: it.pending(),
            lambda: it.contexts(),
            lambda: self.message().to_bytes(),
            lambda: message.from_bytes(data=self.random.randbytes(16)),
            lambda: message.from_bytes(self.data()),
            lambda: message.from_dict(d=self.message().to_dict()),
            lambda: message.from_dict({"addr": 1, "delta": 2}),
            lambda: len({message(1, 2), message(1, 2), message(1, 2, 3)}),
            lambda: setattr(self.message(), "addr", 1),
        ]

    def moves_of_Fingerprint(self):
        it = self.it
        return [
            lambda: it.load(data=self.data()),
            lambda: it.update(data=self.data()),
            lambda: it.update("text"),
            lambda: it.accumulate_delta(old_chunk=self.value(), new_chunk=self.value()),
            lambda: it.reset(),
            lambda: [it, it.changed, it.value, it.delta, copy.deepcopy(it)],
        ]

    def moves_of_SyncTable(self):
        it, other, addr, value = self.it, self.other, self.addr, self.value

        def restored():
            snapshot = {self.random.randint(-1, 9): value() for _ in range(addr() % 3)}
            table = type(it).from_snapshot(snap=snapshot, width=self.width)
            return table, table.diff(it), it.diff(table)

        return [
            lambda: it.put(addr=addr(), value=value()),
            lambda: it.put(1, it.get(addr=1)),
            lambda: it.get(addr()),
            lambda: it.receive(msg=self.message()),
            lambda: it.on_delta(callback=self.heard.append),
            lambda: it.on_delta(self.random.choice([other.receive, None])),
            lambda: [it, other, it.diff(other=other), self.heard],
            lambda: [len(it), iter(it), self.junk() in it, it.num_contexts, it.width],
            restored,
        ]

    def play(self):
        move = self.random.choice(self.moves)
        try:
            outcome = plain(move())
        except Exception as error:  # noqa: BLE001 - its type is what is compared
            outcome = type(error)
        return f"line {move.__code__.co_firstlineno}", outcome


class AgainstTheOracle(unittest.TestCase):
    def test_random_programs_give_the_same(self):
        """ATOMIK_SEED starts from another seed."""
        first = int(os.environ.get("ATOMIK_SEED", "0"))
        for kind in CLASSES:
            for seed in range(first, first + 150):
                ours, theirs = (Player(it, kind, seed) for it in (atomik, atomik_core))
                for _ in range(100):
                    self.assertEqual(ours.play(), theirs.play(), f"{kind}, seed {seed}")

    def test_every_public_member_is_there_with_its_parameters(self):
        def parameters(function):
            found = inspect.signature(function).parameters.values()
            return [(it.name, it.default) for it in found if it.name != "self"]

        for kind in [*CLASSES, "DeltaMessage"]:
            ours, theirs = getattr(atomik, kind), getattr(atomik_core, kind)
            self.assertEqual(parameters(ours), parameters(theirs))
            for name in (it for it in dir(theirs) if not it.startswith("_")):
                own, other = getattr(ours, name), getattr(theirs, name)
                if callable(other):
                    self.assertEqual(parameters(own), parameters(other), name)


class Narrow(atomik.AtomikContext):
    def __init__(self, label):
        super().__init__(width=4)
        self.label = label


class Labelled(atomik.AtomikTable):
    def __init__(self, label):
        super().__init__(2, 4)
        self.label = label


class BeyondTheOracle(unittest.TestCase):
    def test_a_bad_batch_changes_nothing(self):
        table = atomik.AtomikTable(4)
        self.assertRaises(IndexError, table.batch_accum, {0: 1, 4: 1})
        self.assertRaises(TypeError, table.batch_accum, {0: 1, 1: 1.5})
        self.assertEqual((table.snapshot(), table.context(0).delta_count), ({}, 0))

    def test_a_huge_table_is_refused_at_once(self):
        self.assertRaises(ValueError, atomik.AtomikTable, 2**24 + 1)

    def test_a_fold_of_under_8_bits_masks_that_of_bytes(self):
        self.assertEqual(atomik.Fingerprint(3).load(b"\x0f\x02"), 5)

    def test_an_array_counts_as_its_deltas(self):
        context = atomik.AtomikContext(12)
        context.accum_many(array.array("Q", [0xF001, 0x30, 0x700]))
        self.assertEqual((context.read(), context.delta_count), (0x731, 3))

    def test_subclasses_keep_their_width_and_attributes(self):
        context, table = Narrow("a"), Labelled("b")
        context.accum(0x1F)
        table.accum(1, 0x1F)
        context, table = pickle.loads(pickle.dumps((context, table)))
        self.assertEqual((context.label, context.read()), ("a", 15))
        self.assertEqual((table.label, table.snapshot()), ("b", {1: 15}))


class AcrossThreads(unittest.TestCase):
    def race(self, work):
        """Calls work(thread, step) in four threads that are switched all the time."""
        self.addCleanup(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(1e-6)
        results = [[] for _ in range(4)]

        def run(number):
            results[number].extend(work(number, step) for step in range(3000))

        threads = [threading.Thread(target=run, args=(n,)) for n in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        self.assertEqual(sum(map(len, results)), 12000)
        return [it for some in results for it in some]

    def test_swaps_lose_no_delta(self):
        class Slow:
            """An integer whose conversion runs Python code."""

            def __init__(self, number):
                self.number = number

            def __index__(self):
                return sum([self.number])

        for width in (64, 200):
            context, all_of = atomik.AtomikContext(width), atomik.AtomikContext(width)

            def work(thread, step, context=context):
                delta = random.getrandbits(256)
                context.accum(Slow(delta))
                return delta ^ context.swap(Slow(0))

            for rest in self.race(work):
                all_of.accum(rest)
            self.assertEqual((all_of.read(), context.read()), (0, 0))

    def test_no_snapshot_shows_part_of_a_batch(self):
        for width in (64, 200):
            table = atomik.AtomikTable(3, width)

            def work(thread, step, table=table):
                table.batch_accum(dict.fromkeys(range(3), random.getrandbits(256)))
                return len(set(table.snapshot().values()))

            self.assertEqual(set(self.race(work)), {1})

    def test_a_stream_numbers_and_hands_out_each_message_once(self):
        stream = atomik.DeltaStream()
        taken = self.race(lambda _, step: [stream.accum(step, 1), stream.pending()][1])
        numbers = sorted(message.seq for some in taken for message in some)
        self.assertEqual(numbers, list(range(1, 12001)))
        self.assertEqual({it.delta_count for _, it in stream.contexts()}, {4})

    def test_racing_puts_leave_only_values_that_were_put(self):
        table, mirror = atomik.SyncTable(1), atomik.SyncTable(1)
        table.on_delta(mirror.receive)
        seen = self.race(lambda n, _: [table.put(0, 1 << n), table.get(0)][1])
        self.assertEqual(set(seen), {1, 2, 4, 8})
        self.assertEqual(table.diff(mirror), [])

    def test_racing_updates_leave_only_folds_that_were_seen(self):
        it = atomik.Fingerprint()
        seen = self.race(lambda n, _: [it.update(bytes([1 << n])), it.value][1])
        self.assertEqual(set(seen), {1, 2, 4, 8})
