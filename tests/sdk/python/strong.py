"""strong.py PID: the errors of a strong daemon at ATOMIK_SOCKET, whose NATS this ends."""

import errno
import os
import signal
import sys
import unittest

import atomik

check = unittest.TestCase()
table = atomik.Atomik.from_env().create("strong", 4, replicated=True)
table.accum(0, 5)
check.assertEqual(table.read(0), 5)
with check.assertRaises(OSError) as caught:
    table.lane()
check.assertEqual(caught.exception.errno, errno.EOPNOTSUPP)

os.kill(int(sys.argv[1]), signal.SIGKILL)
with check.assertRaises(ConnectionError) as caught:
    while True:
        table.read(0)
check.assertEqual(caught.exception.errno, errno.EHOSTUNREACH)
