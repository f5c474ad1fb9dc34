"""Shared tables. Each class at the end runs the same cases on one backend."""

import array
import asyncio
import concurrent.futures
import errno
import multiprocessing
import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
import threading
import time
import unittest
import unittest.mock

import atomik

TOP = 1 << 63
PATIENCE = 120


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


class Daemon:
    """An atomikd at ATOMIK_SOCKET, for as long as a test lasts."""

    def __init__(self, test, *options):
        self.socket = test.enterContext(tempfile.TemporaryDirectory()) + "/socket"
        variable = {"ATOMIK_SOCKET": self.socket}
        test.enterContext(unittest.mock.patch.dict(os.environ, variable))
        started = subprocess.Popen(["atomikd", *options], stderr=subprocess.DEVNULL)
        self.process = test.enterContext(started)
        test.addCleanup(self.process.kill)
        until(self.answers)

    def answers(self):
        assert self.process.poll() is None
        try:
            self.store = atomik.Atomik.from_env()
        except ConnectionError:
            return False
        return True


def forked(work):
    """Starts `work` in a child of fork, and returns a function that awaits its result."""
    ours, theirs = multiprocessing.Pipe()
    if (pid := os.fork()) == 0:
        try:
            theirs.send(work())
        except Exception as error:  # noqa: BLE001 - the parent checks it
            theirs.send(error)
        finally:
            os._exit(0)
    theirs.close()

    def result():
        assert os.waitpid(pid, 0)[1] == 0
        with ours:
            return ours.recv()

    return result


class Cases:
    def setUp(self):
        self.store = self.open()
        self.table = self.store.create("t", 8)
        self.threads = self.enterContext(concurrent.futures.ThreadPoolExecutor(4))
        self.addCleanup(self.remove_tables)

    def remove_tables(self):
        for info in self.store.tables():
            self.store.remove(info.name)

    def await_waiters(self, count):
        until(lambda: self.table.info().waiters == count)

    def test_the_algebra(self):
        table = self.table
        table.load(7, 0xDEADBEEF)
        table.accum(addr=7, delta=TOP | 0xFF)
        self.assertEqual(table.read(7), TOP | 0xDEADBE10)
        self.assertEqual(table.accumulator(7), TOP | 0xFF)
        self.assertEqual((table.swap(7), table.accumulator(7)), (TOP | 0xDEADBE10, 0))
        self.assertEqual(table.exchange(7, 2**64 - 1), TOP | 0xDEADBE10)
        changes, epoch = table.changes_since()
        self.assertEqual(changes, {7: 2**64 - 1})
        table.accum_array(1, array.array("Q", [1, 2]))
        table.accum_many(2, [4, 8])
        self.assertEqual(table.snapshot(), [0, 1, 14, 0, 0, 0, 0, 2**64 - 1])
        self.assertEqual(table.changes_since(epoch)[0], {1: 1, 2: 14})

    def test_a_number_that_does_not_fit_changes_nothing(self):
        table, batch, lane = self.table, atomik.Batch(), self.table.lane()
        for write in (table.load, table.accum, table.exchange, lane.accum):
            for addr in (8, -1, 2**32, 2**64):
                self.assertRaises(IndexError, write, addr, 1)
        for write in (table.load, table.accum, table.exchange, lane.accum, batch.accum):
            for value in (-1, 2**64, 10**5000):
                self.assertRaisesRegex(OverflowError, "low bits", write, 0, value)
            for addr, value in (0, 1.0), (0, "1"), (0.0, 1), (None, 1):
                self.assertRaises(TypeError, write, addr, value)
        for write in (table.accum_array, lane.accum_array):
            self.assertRaises(IndexError, write, 7, [1, 1])
            self.assertRaises(IndexError, write, 2**32 - 1, [1, 1])
        self.assertRaises(ValueError, table.accum_array, 0, [1] * 4097)
        self.assertRaises(OverflowError, table.wait, 0, equals=-1)
        self.assertEqual((table.snapshot(), len(batch)), ([0] * 8, 0))

    def test_names(self):
        store = self.store
        self.assertRaises(FileExistsError, store.create, "t")
        self.assertRaises(FileNotFoundError, store.open_table, "none")
        self.assertRaises(FileNotFoundError, store.remove, "none")
        for name, contexts in ("t", 9), ("a b", 1), ("u\0", 1), ("u", 0), ("u", -1):
            self.assertRaises(ValueError, store.open_or_create, name, contexts)
        store.open_or_create("t", 8).load(0, 5)
        reader = store.open_table("t", read_only=True)
        self.assertEqual((reader.name, len(reader), reader.view().read(0)), ("t", 8, 5))
        self.assertRaises(PermissionError, reader.accum, 0, 1)
        self.assertRaises(PermissionError, reader.lane)
        with self.assertRaises(OSError) as caught:
            store.create("u", mode=0o640, replicated=True).load(0, 1)
        self.assertEqual(caught.exception.errno, errno.EOPNOTSUPP)
        listed = [
            (it.name, it.contexts, it.mode, it.replicated) for it in store.tables()
        ]
        self.assertEqual(listed, [("t", 8, 0o600, False), ("u", 256, 0o640, True)])
        self.assertEqual(
            (store.table(3).name, store.table(3).snapshot()), (None, [0] * 3)
        )

    def test_a_batch_is_whole_or_nothing(self):
        batch = atomik.Batch().load(1, 0x10).accum(1, 3).expect(1, 0x13)
        batch.read(1).accumulator(1).swap(1).exchange(1, TOP)
        self.assertEqual(self.table.apply(batch), [0x13, 3, 0x13, 0x13])
        with self.assertRaises(atomik.GuardError) as caught:
            self.table.apply(atomik.Batch().load(2, 1).expect(1, 5))
        it = pickle.loads(pickle.dumps(caught.exception))
        self.assertEqual((it.index, it.addr, it.expected, it.found), (1, 1, 5, TOP))
        self.assertTrue(str(it).startswith("context 1 is 0x8000"))
        self.assertRaises(
            IndexError, self.table.apply, atomik.Batch().load(2, 1).read(8)
        )
        self.assertEqual(
            (self.table.read(2), self.table.apply(atomik.Batch())), (0, [])
        )

    def test_lanes_and_views_cover_their_range_and_outlive_their_table(self):
        with self.store.open_table("t") as table:
            lane, view = table.lane(range(2, 5)), table.view(range(3, 6))
        self.assertRaisesRegex(ValueError, "closed", table.read, 0)
        self.assertEqual((lane.addresses, view.addresses), (range(2, 5), range(3, 6)))
        with lane, view:
            self.assertEqual([view.changed(), view.changed()], [True, False])
            lane.accum_array(2, array.array("Q", [1, 2, TOP]))
            self.assertEqual([view.changed(), view.read(4)], [True, TOP])
            for count in range(3, 500):
                lane.accum(3, count ^ (count - 1))
                self.assertEqual(view.read(3), count)
            self.assertRaises(IndexError, lane.accum, 5, 1)
            self.assertRaises(IndexError, view.read, 2)
        self.assertRaisesRegex(ValueError, "closed", lane.accum, 2, 1)
        self.assertRaisesRegex(ValueError, "closed", view.read, 3)
        self.assertEqual(self.table.snapshot(), [0, 0, 1, 499, TOP, 0, 0, 0])
        for opener in (self.table.lane, self.table.view, self.table.watch):
            self.assertRaises(ValueError, opener, range(0, 8, 2))
            self.assertRaises(ValueError, opener, range(3, 3))
            self.assertRaises(IndexError, opener, range(9))
            self.assertRaises(IndexError, opener, range(-1, 2))

    def test_threads_share_a_lane(self):
        self.addCleanup(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(1e-5)
        lane = self.table.lane()

        def count_up(shift):
            for count in range(1, 3001):
                lane.accum(0, (count ^ (count - 1)) << shift)
                if count % 500 == 0:
                    self.assertEqual(self.table.read(0) >> shift & 0xFFFF, count)

        list(self.threads.map(count_up, [0, 16, 32, 48]))
        self.assertEqual(self.table.read(0), 3000 * 0x0001000100010001)

    def test_a_wait_lets_other_threads_run_and_misses_no_state(self):
        waiter = self.store.open_table("t")
        woken = self.threads.submit(waiter.wait, 0, equals=0x15, mask=0x0F)
        self.await_waiters(1)
        waiter.close()
        self.table.accum(0, 0x25)
        self.table.accum(0, 0x25)
        self.assertEqual(woken.result(PATIENCE), 0x25)

    def test_how_a_wait_ends(self):
        wait = self.table.wait
        self.assertEqual(wait(0, differs=1, timeout=float("inf")), 0)
        for timeout in (-1, 0, 0.01):
            self.assertRaises(TimeoutError, wait, 0, equals=1, timeout=timeout)
        self.assertRaises(ValueError, wait, 0, equals=1, timeout=float("nan"))
        self.assertRaises(TypeError, wait, 0)
        self.assertRaises(TypeError, wait, 0, equals=0, differs=1)
        woken = self.threads.submit(wait, 0, equals=1)
        self.await_waiters(1)
        self.store.remove("t")
        self.assertRaises(FileNotFoundError, woken.result, PATIENCE)

    def test_ctrl_c_ends_a_wait_and_other_signals_do_not(self):
        handled = threading.Event()
        usual = signal.signal(signal.SIGUSR1, lambda *_: handled.set())
        self.addCleanup(signal.signal, signal.SIGUSR1, usual)

        def interrupt(ended):
            self.await_waiters(1)
            until(lambda: os.kill(os.getpid(), signal.SIGUSR1) or handled.is_set())
            # As in time.sleep, a signal just before the system call does not end it.
            pause = 0.1
            while not ended.wait(pause):
                os.kill(os.getpid(), signal.SIGINT)
                pause = 20

        def check(wait, *arguments, **options):
            ended = threading.Event()
            sender = self.threads.submit(interrupt, ended)
            try:
                self.assertRaises(KeyboardInterrupt, wait, *arguments, **options)
            finally:
                ended.set()
            sender.result()
            handled.clear()

        check(self.table.wait, 0, equals=1)
        self.assertEqual(self.table.info().waiters, 0)
        check(self.table.watch().wait)

    def test_a_watch(self):
        with self.table.watch(range(2, 4)) as watch:
            self.table.accum(4, 1)
            self.assertRaises(TimeoutError, watch.wait, 0.01)
            self.table.accum(3, 1)
            self.assertEqual(select.select([watch], [], [], PATIENCE)[0], [watch])
            self.assertEqual([watch.take(), watch.take()], [True, False])
            self.table.accum(2, 1)
            watch.wait(PATIENCE)
        self.assertRaises(ValueError, watch.take)

    async def sleeping(self, *waits):
        tasks = [asyncio.create_task(it) for it in waits]
        await asyncio.sleep(0.02)
        self.assertFalse(any(it.done() for it in tasks))
        return tasks

    def test_asyncio_waits(self):
        table = self.table

        async def main():
            self.assertEqual(await table.wait_async(0, equals=0, timeout=0), 0)
            with self.assertRaises(TimeoutError):
                await table.wait_async(0, equals=1, timeout=0.01)
            with self.assertRaises(IndexError):
                await table.wait_async(8, equals=1)
            with self.assertRaises(ValueError):
                await table.wait_async(0, equals=1, timeout=float("nan"))
            first, second, last = await self.sleeping(
                table.wait_async(0, differs=0),
                table.wait_async(0, equals=2, mask=2),
                table.wait_async(1, equals=1),
            )
            table.accum(0, 1)
            self.assertEqual(await first, 1)
            self.assertFalse(second.done())
            self.threads.submit(table.accum, 0, 2)
            self.assertEqual(await second, 3)
            self.store.remove("t")
            with self.assertRaises(FileNotFoundError):
                await last

        asyncio.run(asyncio.wait_for(main(), PATIENCE))

    def test_a_cancelled_wait_leaves_nothing_behind(self):
        async def main():
            descriptors = len(os.listdir("/proc/self/fd"))
            waits = (self.table.wait_async(0, equals=1) for _ in range(10))
            tasks = await self.sleeping(*waits)
            self.await_waiters(10)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            self.assertTrue(all(it.cancelled() for it in tasks))
            self.assertEqual(self.table.info().waiters, 0)
            self.assertEqual(len(os.listdir("/proc/self/fd")), descriptors)

        asyncio.run(asyncio.wait_for(main(), PATIENCE))

    def test_tasks_share_a_watch_and_cancelling_loses_no_event(self):
        async def main():
            watch = self.table.watch()
            (cancelled,) = await self.sleeping(watch.wait_async())
            self.table.accum(0, 1)
            await asyncio.sleep(0)
            cancelled.cancel()
            await asyncio.wait([cancelled])
            self.assertEqual(watch.take(), cancelled.cancelled())

            tasks = await self.sleeping(watch.wait_async(), watch.wait_async())
            watch.close()
            for left in (1, 0):
                self.table.accum(0, 1)
                _, tasks = await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
                self.assertEqual(len(tasks), left)

        asyncio.run(asyncio.wait_for(main(), PATIENCE))


class SharedCases(Cases):
    def test_children_write_through_what_they_inherit(self):
        table, lane, view = self.table, self.table.lane(), self.table.view()
        lane.accum(0, 1)

        def work():
            lane.accum(0, 2)
            table.accum(0, 4)
            self.store.open_table("t").accum(0, 8)
            return view.read(0)

        self.assertEqual(forked(work)(), 15)
        self.assertIsNone(
            forked(lambda: lane.close() or view.close() or table.close())()
        )
        lane.accum(0, 16)
        self.assertEqual((view.read(0), table.read(0)), (31, 31))

    def test_a_child_keeps_its_table_when_the_parent_opens_another(self):
        ours, theirs = multiprocessing.Pipe()
        child = forked(lambda: theirs.recv() and self.table.accum(0, 1))
        self.table.close()
        other = self.store.create("other", 8)
        ours.send(True)
        self.assertIsNone(child())
        self.assertEqual((self.store.open_table("t").read(0), other.read(0)), (1, 0))

    def test_a_child_is_refused_what_it_cannot_open_again(self):
        unnamed, watch = self.store.table(), self.table.watch()
        self.assertIsInstance(forked(lambda: unnamed.accum(0, 1))(), RuntimeError)
        self.assertIsInstance(forked(watch.take)(), RuntimeError)
        self.assertRaises(TypeError, pickle.dumps, unnamed)
        self.store.remove("t")
        self.store.create("t", 8)
        self.assertIsInstance(forked(lambda: self.table.read(0))(), FileNotFoundError)

    def test_a_pickled_table_is_the_same_table(self):
        reader = self.store.open_table("t", read_only=True)
        store, table, reader = pickle.loads(
            pickle.dumps((self.store, self.table, reader))
        )
        table.accum(0, 3)
        self.assertEqual((reader.read(0), store.open_table("t").read(0)), (3, 3))
        self.assertRaises(PermissionError, reader.accum, 0, 1)
        script = "import pickle, sys; pickle.load(sys.stdin.buffer).accum(0, 4)"
        subprocess.run(
            [sys.executable, "-c", script], input=pickle.dumps(table), check=True
        )
        self.assertEqual(self.table.read(0), 7)


class DaemonCases(SharedCases):
    def open(self):
        self.daemon = Daemon(self, *self.options)
        return self.daemon.store

    def remove_tables(self):
        # Those of the module outlast the daemon.
        if not self.options:
            self.store = atomik.Atomik.open()
            super().remove_tables()

    def test_sync(self):
        self.assertIsNone(self.store.sync())
        self.assertRaises(FileNotFoundError, self.store.sync, "none")

    def test_every_call_fails_once_the_daemon_has_gone(self):
        table, lane, view = self.table, self.table.lane(), self.table.view()
        for _ in range(1000):
            view.read(0)
        waiters = [
            self.threads.submit(table.wait, 1, equals=1, timeout=PATIENCE),
            self.threads.submit(
                asyncio.run, table.wait_async(1, equals=1, timeout=PATIENCE)
            ),
            self.threads.submit(table.watch(range(1, 2)).wait, PATIENCE),
        ]
        self.await_waiters(3)
        self.daemon.process.kill()
        for waiter in waiters:
            self.assertRaises(ConnectionError, waiter.result, PATIENCE)
        for call in (lambda: lane.accum(2, 1), lambda: view.read(0)):
            self.assertRaises(ConnectionError, until, call)
        self.assertRaises(ConnectionError, table.accum, 0, 1)
        self.daemon.process.wait()
        self.assertRaises(ConnectionError, atomik.Atomik.from_env)


class InProcess(Cases, unittest.TestCase):
    open = atomik.Atomik.in_process

    def test_no_other_process_is_given_a_copy(self):
        lane = self.table.lane()
        for call in (lane.accum, self.table.accum):
            refusal = forked(lambda call=call: call(0, 1))()
            self.assertIsInstance(refusal, RuntimeError)
            self.assertIn("only a copy", str(refusal))
        for it in (self.store, self.table):
            self.assertRaises(TypeError, pickle.dumps, it)
        self.assertRaises(OSError, self.store.sync)


class ThroughDaemon(DaemonCases, unittest.TestCase):
    options = ("--in-process",)


class OnModule(SharedCases, unittest.TestCase):
    open = atomik.Atomik.from_env


class ThroughDaemonOnModule(DaemonCases, unittest.TestCase):
    options = ()
