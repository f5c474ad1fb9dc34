"""Uses atomikd through redis-py, in both versions of the protocol."""

import os

import redis

TOP = 2**64 - 1

for protocol in (2, 3):
    client = redis.Redis(
        unix_socket_path=os.environ["ATOMIK_SOCKET"],
        protocol=protocol,
        client_name="test",
        retry=None,
    )
    call, table = client.execute_command, f"python{protocol}"
    assert client.ping()
    call("CREATE", table, "CONTEXTS", 8)
    call("LOAD", table, 0, TOP)
    call("ACCUM", table, 0, 2**53 + 1)
    assert int(call("READ", table, 0), 16) == TOP ^ (2**53 + 1)
    assert int(call("SWAP", table, 0, 0), 16) == TOP ^ (2**53 + 1)
    assert int(call("WAIT", table, 0, "EQUALS", 0), 16) == 0
    assert table.encode() in [row[1] for row in call("LIST")]

    batch = client.pipeline()
    batch.execute_command("ACCUM", table, 1, TOP).execute_command("READ", table, 1)
    assert batch.execute() == [b"OK", b"0xffffffffffffffff"]
    batch.execute_command("ACCUM", table, 1, 1).execute_command("READ", table, 8)
    try:
        batch.execute()
        raise AssertionError("the batch was applied")
    except redis.ResponseError as error:
        assert "address 8 is out of range" in str(error)
    assert int(call("READ", table, 1), 16) == TOP

    # This writes everything before it reads anything.
    pipeline = client.pipeline(transaction=False)
    for delta in range(1, 60_001):
        pipeline.execute_command("ACCUM", table, 2, delta)
    pipeline.execute()
    print(int(call("READ", table, 2), 16))
