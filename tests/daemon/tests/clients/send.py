"""Sends its arguments as one command, through redis-py with its default settings."""

import os
import sys

import redis

client = redis.Redis(unix_socket_path=os.environ["ATOMIK_SOCKET"])
print(client.execute_command(*sys.argv[1:]).decode())
