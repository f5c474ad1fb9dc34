import sys

from atomik import Atomik
from atomik.Edge.Pump import FlowMeter


def answer(meter, verb, field, value=""):
    if verb == "zero":
        return int(meter.is_accumulator_zero(None if field == "-" else field))
    method = getattr(meter, verb if field == "-" else f"{verb}_{field}")
    if verb == "rollback":
        return method(int(value))
    return (method(int(value, 16)) or "ok") if value else f"{method():064x}"


for line in sys.stdin:
    verb, *words = line.split()
    reply = "ok"
    try:
        if verb == "private":
            meter = FlowMeter()
        elif verb == "bind":
            meter = FlowMeter.bind(Atomik.from_env(), words[0])
        else:
            reply = answer(meter, verb, *words)
    except ValueError as error:
        reply = "layout" if "another layout" in str(error) else f"error {error}"
    except RuntimeError:
        reply = "overwritten"
    except OSError as error:
        reply = f"error {error}"
    print(reply, flush=True)
