# SPDX-License-Identifier: MIT
"""Starts the control plane, and has the steps that scenes are made of."""

import base64
import time
import urllib.request

import redis
from chart import CHART
from control_plane import LOGS, run, start_control_plane, until

# A name that YAML would take for a number.
SPACE = "123"
OPERATOR = "operators"
CORE = f"/api/v1/namespaces/{SPACE}"
CLUSTERS = f"/apis/atomik.tech/v1alpha1/namespaces/{SPACE}/atomikclusters"
SETS = f"/apis/apps/v1/namespaces/{SPACE}/statefulsets"
JOBS = f"/apis/batch/v1/namespaces/{SPACE}/jobs"
BUDGETS = f"/apis/policy/v1/namespaces/{SPACE}/poddisruptionbudgets"
POLICIES = f"/apis/networking.k8s.io/v1/namespaces/{SPACE}/networkpolicies"
CRDS = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions"
DEPLOYMENT = f"/apis/apps/v1/namespaces/{OPERATOR}/deployments/atomik-operator"

api = start_control_plane()
# What the table `jobs` of `production` must hold: every write that was acknowledged.
written = {}


def make_namespaces():
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    for name in OPERATOR, SPACE:
        api.call(
            "POST", "/api/v1/namespaces", {"metadata": {"name": name, "labels": labels}}
        )


def address(pod):
    return api.get(f"{CORE}/pods/{pod}")["status"]["podIP"]


def helm(verb, *options):
    source = [] if verb == "uninstall" else [CHART]
    run(
        "helm",
        verb,
        "atomik",
        *source,
        "--namespace",
        OPERATOR,
        "--wait",
        "--timeout=3m",
        *options,
    )


def resource(name, spec):
    kind = {"apiVersion": "atomik.tech/v1alpha1", "kind": "AtomikCluster"}
    return kind | {"metadata": {"name": name}, "spec": spec}


def change(spec, name="production"):
    api.call("PATCH", f"{CLUSTERS}/{name}", {"spec": spec})


def scale(replicas):
    run(
        "kubectl",
        "-n",
        SPACE,
        "scale",
        "atomikcluster/production",
        f"--replicas={replicas}",
    )


def reaches(kind, reason, name="production"):
    """Waits until a condition about the latest spec has this reason, and returns it."""

    def look():
        cluster = api.get(f"{CLUSTERS}/{name}")
        wanted = (kind, reason, cluster["metadata"]["generation"])
        for found in cluster.get("status", {}).get("conditions", []):
            if (found["type"], found["reason"], found["observedGeneration"]) == wanted:
                return found
        return None

    return until(f"{name} to have {kind}: {reason}", look)


def uid(path):
    return (api.get(path) or {"metadata": {"uid": None}})["metadata"]["uid"]


def gone(path):
    until(f"{path} to go", lambda: not api.get(path))


def client(pod, **options):
    secret = api.get(f"{CORE}/secrets/{pod.rsplit('-', 1)[0]}-password")
    login = {"password": base64.b64decode(secret["data"]["password"]).decode()}
    return redis.Redis(
        address(pod), socket_timeout=60, decode_responses=True, **login | options
    )


def page(pod, port, path):
    with urllib.request.urlopen(
        f"http://{address(pod)}:{port}{path}", timeout=60
    ) as reply:
        return reply.read().decode()


def states(pod):
    link = client(pod)
    return {
        addr: int(link.execute_command("READ", "jobs", addr), 16) for addr in written
    }


def all_hold_every_write(replicas):
    for pod in (f"production-{n}" for n in range(replicas)):
        until(f"{pod} to hold {written}", lambda pod=pod: states(pod) == written)


def application(name, annotations, **spec):
    context = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
    container = {
        "name": "app",
        "image": "app",
        "command": ["sleep", "inf"],
        "securityContext": context,
    }
    user = {
        "runAsNonRoot": True,
        "runAsUser": 1000,
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    annotations = {f"atomik.tech/{key}": text for key, text in annotations.items()}
    return {
        "metadata": {"name": name, "annotations": annotations},
        "spec": {"containers": [container], "securityContext": user} | spec,
    }


def launch(pod):
    path = f"{CORE}/pods/{pod['metadata']['name']}"
    api.call("POST", f"{CORE}/pods", pod)

    def is_ready():
        conditions = api.get(path)["status"].get("conditions", [])
        return any((c["type"], c["status"]) == ("Ready", "True") for c in conditions)

    until(f"{path} to be ready", is_ready)


def play(scenes):
    for passed, function in enumerate(scenes):
        begun = time.monotonic()
        try:
            function()
        except BaseException:
            for log in sorted(LOGS.glob("*.*.*.log")):
                print(f"--- {log.name}", *log.read_text().splitlines()[-8:], sep="\n")
            print(
                run("kubectl", "get", "events", "-A", "--field-selector=type=Warning")
            )
            print(f"test {function.__name__} ... FAILED\n{passed} passed, 1 failed")
            raise
        print(f"test {function.__name__} ... ok ({time.monotonic() - begun:.0f} s)")
    print(f"{len(scenes)} passed, 0 failed")
