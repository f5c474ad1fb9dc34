"""together.py FOLDER LANGUAGE...: drives the workers in FOLDER on shared objects."""

import os
import random
import subprocess
import sys
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER, LANGUAGES = Path(sys.argv[1]), sys.argv[2:]
SOCKET = os.environ.get("ATOMIK_SOCKET")
SAMPLE = Path(__file__).parents[2] / "samples/object-v1.snapshot"
WIDTHS = {"alarms": 8, "pulses": 64, "rate": 32, "samples": 256, "serial": 128}
DEFAULTS = dict.fromkeys(WIDTHS, 0) | {"rate": 100}
CONTEXTS, DEPTH = 17, 16
# These speak the Redis protocol, on which a reply can be lost.
REMOTE = [name for name in LANGUAGES if name in ("typescript", "javascript", "go")]


def atomik(*words):
    return subprocess.check_output(["atomik", *map(str, words)], text=True).strip()


def digits(value):
    return f"{value:064x}"


class Worker:
    def __init__(self, language, socket=None):
        self.language = language
        beside = {"ATOMIK_SOCKET": Path(SOCKET).with_name(socket)} if socket else {}
        self.process = subprocess.Popen(
            FOLDER / language,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | beside,
        )
        unittest.addModuleCleanup(self.process.communicate)

    def send(self, *lines):
        print(*lines, sep="\n", file=self.process.stdin, flush=True)

    def reply(self):
        return self.process.stdout.readline().strip()

    def run(self, lines):
        replies = []
        for at in range(0, len(lines), 200):
            self.send(*lines[at : at + 200])
            replies += [self.reply() for _ in lines[at : at + 200]]
        return replies


class Model:
    """What one user of an object must see."""

    def __init__(self):
        self.states, self.references, self.history = dict(DEFAULTS), dict(DEFAULTS), []

    def step(self, dice):
        """Returns a random command, and its answer."""
        field = dice.choice(list(WIDTHS))
        value, some = dice.getrandbits(WIDTHS[field]), dice.choice([field, "-"])
        verbs = ["load", "swap", "rollback", "zero", "reconstruct", "accumulate"]
        match dice.choices(verbs, [1, 1, 2, 2, 6, 24])[0]:
            case "load":
                self.settle(field, value)
                return f"load {field} {digits(value)}", "ok"
            case "swap":
                self.settle(field, self.states[field])
                return f"swap {field}", digits(self.states[field])
            case "accumulate":
                self.states[field] ^= value
                self.history = [*self.history, (field, value)][-DEPTH:]
                return f"accumulate {field} {digits(value)}", "ok"
            case "rollback":
                count = dice.choice([0, 1, 2, 3, 100])
                own = [
                    n for n, step in enumerate(self.history) if some in (step[0], "-")
                ]
                own = own[::-1][:count]
                for name, delta in map(self.history.pop, own):
                    self.states[name] ^= delta
                return f"rollback {some} {count}", str(len(own))
            case "zero":
                names = [name for name in WIDTHS if some in (name, "-")]
                clean = all(self.states[n] == self.references[n] for n in names)
                return f"zero {some}", str(int(clean))
        return f"reconstruct {field}", digits(self.states[field])

    def settle(self, field, value):
        self.states[field] = self.references[field] = value
        self.history = [step for step in self.history if step[0] != field]


class Together(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.workers = [Worker(language) for language in LANGUAGES]

    def check(self, worker, *pairs):
        replies = worker.run([line for line, _ in pairs])
        for (line, wanted), reply in zip(pairs, replies, strict=True):
            self.assertEqual(reply, wanted, f"{worker.language}: {line}")

    def all_read(self, states):
        for worker in self.workers:
            self.check(
                worker, *((f"reconstruct {f}", digits(states[f])) for f in WIDTHS)
            )

    def test_all_write_one_object_at_once_and_read_the_same(self):
        writers = self.workers + [Worker(name, "flaky.sock") for name in REMOTE]
        dice, states, scripts = random.Random(1), dict(DEFAULTS), []
        for worker in writers:
            self.check(worker, ("bind meter", "ok"))
            scripts.append([])
            for turn in range(400 if worker in self.workers else 40):
                for field, width in WIDTHS.items():
                    # All four words of `samples` stay equal, unless it is changed in parts.
                    delta = int(f"{dice.getrandbits(64):016x}" * 4, 16)
                    delta = delta if field == "samples" else dice.getrandbits(width)
                    scripts[-1].append(f"accumulate {field} {digits(delta)}")
                    if (turn + width) % 7:
                        states[field] ^= delta
                    else:
                        scripts[-1].append("rollback - 1")
                scripts[-1].append("reconstruct samples")
        # They go in ten rounds, so that none can be done before another has begun.
        replies = [[] for _ in writers]
        with ThreadPoolExecutor(len(writers)) as threads:
            for n in range(10):
                parts = [s[len(s) * n // 10 : len(s) * (n + 1) // 10] for s in scripts]
                for answers, more in zip(
                    replies, threads.map(Worker.run, writers, parts), strict=True
                ):
                    answers += more
        for worker, script, answers in zip(writers, scripts, replies, strict=True):
            own = others = seen = 0
            for line, reply in zip(script, answers, strict=True):
                verb, field, *value = line.split()
                wanted = {"accumulate": "ok", "rollback": "1"}.get(verb, reply[:16] * 4)
                self.assertEqual(reply, wanted, f"{worker.language}: {line}")
                if verb == "accumulate":
                    last = int(value[0], 16) if field == "samples" else 0
                if verb == "reconstruct":
                    seen += int(reply, 16) ^ own != others
                    others = int(reply, 16) ^ own
                else:
                    own ^= last
            self.assertGreater(seen, 1, f"{worker.language} met no other writer")
        self.all_read(states)

    def test_each_follows_the_model_private_and_shared(self):
        for seed, worker in enumerate(self.workers):
            for start in ("private", f"bind model-{worker.language}"):
                model, dice = Model(), random.Random(seed)
                self.check(
                    worker, (start, "ok"), *(model.step(dice) for _ in range(1500))
                )

    def test_of_all_who_bind_first_one_sets_the_table_up(self):
        for turn in range(20):
            states = dict(DEFAULTS)
            for bit, worker in enumerate(self.workers):
                states["rate"] ^= 1 << bit
                worker.send(f"bind race-{turn}", f"accumulate rate {digits(1 << bit)}")
            for worker in self.workers:
                self.assertEqual([worker.reply(), worker.reply()], ["ok", "ok"])
            self.all_read(states)

    def test_other_tables_are_refused_and_left_alone(self):
        atomik("create", "larger", "--contexts", CONTEXTS + 1)
        atomik("create", "used", "--contexts", CONTEXTS)
        atomik("load", "used", CONTEXTS - 1, 1)
        for addr in range(3):
            atomik("restore", f"header-{addr}", SAMPLE)
            atomik("accum", f"header-{addr}", addr, 2)
        for name in ("larger", "used", "header-0", "header-1", "header-2"):
            before = atomik("dump", name)
            for worker in self.workers:
                self.check(worker, (f"bind {name}", "layout"))
            self.assertEqual(atomik("dump", name), before)
        atomik("create", "replicated", "--contexts", CONTEXTS, "--replicated")
        for worker in self.workers:
            self.assertIn(
                "replicated table refuses", worker.run(["bind replicated"])[0]
            )

    def test_a_rollback_never_crosses_the_load_or_swap_of_another(self):
        others = self.workers[1:] + self.workers[:1]
        for one, other in zip(self.workers, others, strict=True):
            for ending in (f"load serial {digits(7)}", "swap serial"):
                self.check(other, ("bind undo", "ok"), (f"load rate {digits(0)}", "ok"))
                self.check(one, ("bind undo", "ok"), (f"load serial {digits(0)}", "ok"))
                self.check(one, (f"accumulate rate {digits(1)}", "ok"))
                self.check(one, (f"accumulate serial {digits(7)}", "ok"))
                other.run([ending])
                self.check(
                    one,
                    (f"accumulate serial {digits(16)}", "ok"),
                    (f"accumulate rate {digits(2)}", "ok"),
                    ("rollback - 3", "overwritten"),
                    ("reconstruct serial", digits(7 ^ 16)),
                    ("reconstruct rate", digits(3)),
                    ("rollback - 3", "1"),
                    ("reconstruct rate", digits(2)),
                )

    def test_a_table_that_takes_the_name_is_not_harmed(self):
        for worker in self.workers:
            self.check(
                worker, ("bind gone", "ok"), (f"accumulate rate {digits(1)}", "ok")
            )
        atomik("remove", "gone")
        atomik("create", "gone", "--contexts", CONTEXTS)
        empty = atomik("dump", "gone")
        for worker in self.workers:
            wanted = "layout" if worker.language in REMOTE else "ok"
            self.check(worker, (f"accumulate alarms {digits(1)}", wanted))
        self.assertEqual(atomik("dump", "gone"), empty)
        self.check(self.workers[0], ("bind gone", "ok"))
        for worker in self.workers[1:]:
            wanted = "overwritten" if worker.language in REMOTE else "1"
            self.check(worker, ("rollback rate 1", wanted))
        self.check(self.workers[0], ("reconstruct rate", digits(100)))

    def test_version_1_of_the_layout_is_read(self):
        atomik("restore", "sample", SAMPLE)
        for worker in self.workers:
            self.check(worker, ("bind sample", "ok"))
        whole = int.from_bytes(bytes(range(1, 33)))
        self.all_read({f: whole % 2**width for f, width in WIDTHS.items()})


class OnTheDaemon(unittest.TestCase):
    def test_a_restart_applies_no_delta_twice(self):
        for language in REMOTE:
            script = [
                f"bind {language}",
                f"accumulate serial {digits(5)}",
                "reconstruct serial",
            ]
            replies = Worker(language, "restart.sock").run(script)
            self.assertEqual(replies, ["ok", "ok", digits(5)])


cases = ["Together", "OnTheDaemon"] if SOCKET else ["Together"]
unittest.main(argv=sys.argv[:1], defaultTest=cases, verbosity=2)
