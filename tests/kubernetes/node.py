# SPDX-License-Identifier: MIT
"""Stands in for a node: its scheduler, kubelet, DNS and storage.

Each container is a real process, with the command, arguments, environment, volumes, user and
probes of its pod, in a network namespace for that pod. No image is used: /build/programs and the
build root's /usr take its place. Limits and network policies are not enforced.
"""

import base64
import contextlib
import http.client
import json
import os
import re
import shlex
import signal
import ssl
import subprocess
import threading
import time
from pathlib import Path

from control_plane import ADDRESS, LOGS, PORT, WORK, Refused, run, start

NAME = "stand-in"
HOSTS = WORK / "hosts"


def end_the_test(fault):
    threading.__excepthook__(fault)
    signal.raise_signal(signal.SIGTERM)


threading.excepthook = end_the_test


def entry_point(image):
    if image.startswith("nats:"):
        return ["nats-server"]
    assert image.startswith("atomik:"), image
    line = re.search(
        "^ENTRYPOINT (.*)", Path("Containerfile").read_text(), re.MULTILINE
    )
    return json.loads(line[1])


def expand(text, env):
    """Kubernetes's $(NAME) and $$."""
    return re.sub(
        r"\$\$|\$\((\w+)\)", lambda m: env.get(m[1], m[0]) if m[1] else "$", text
    )


def field(pod, reference):
    section, key = reference["fieldPath"].split(".")
    return pod[section][key]


class Node:
    def __init__(self, api):
        self.api = api
        self.pods = {}
        self.addresses = {}
        # The pods of these names have their containers killed, and they stay down.
        self.down = set()
        HOSTS.write_text("127.0.0.1 localhost\n")
        api.call("POST", "/api/v1/nodes", {"metadata": {"name": NAME}})
        self.repeat(self.look, lambda: False)

    def repeat(self, step, is_done):
        def loop():
            while not is_done():
                try:
                    step()
                except Refused as refusal:
                    if refusal.status not in (404, 409):
                        raise
                time.sleep(0.3)

        threading.Thread(target=loop, daemon=True).start()

    def find(self, namespace, name):
        """The latest pod of that name."""
        pods = list(self.pods.values())
        return [p for p in pods if (p.namespace, p.name) == (namespace, name)][-1]

    def look(self):
        self.provide_volumes()
        self.publish_names()
        seen = {pod["metadata"]["uid"]: pod for pod in self.api.items("/api/v1/pods")}
        for uid, pod in seen.items():
            if uid not in self.pods:
                self.pods[uid] = Pod(self, pod)
            self.pods[uid].grace = pod["metadata"].get("deletionGracePeriodSeconds")
        for uid in self.pods.keys() - seen.keys():
            self.pods[uid].grace = 0

    def provide_volumes(self):
        for claim in self.api.items("/api/v1/persistentvolumeclaims"):
            meta, spec = claim["metadata"], claim["spec"]
            folder = WORK / "volumes" / meta["uid"]
            if not folder.exists():
                folder.mkdir(parents=True)
                volume = {
                    "accessModes": spec["accessModes"],
                    "capacity": spec["resources"]["requests"],
                    "storageClassName": spec.get("storageClassName"),
                    "claimRef": {k: meta[k] for k in ("namespace", "name", "uid")},
                    "hostPath": {"path": str(folder)},
                }
                body = {"metadata": {"name": meta["uid"]}, "spec": volume}
                self.api.call("POST", "/api/v1/persistentvolumes", body)

    def publish_names(self):
        known = HOSTS.read_text()
        with HOSTS.open("a") as hosts:
            lines = (f"{ip} {name}\n" for ip, name in self.api.pod_names())
            hosts.writelines(line for line in lines if line not in known)

    def address(self, space):
        """Makes a network namespace. A pod's successor of the same name gets the same."""
        if space not in self.addresses:
            number = len(self.addresses) + 2
            address = self.addresses[space] = f"10.9.0.{number}"
            outside = f"""netns add {space}
                link add pod{number} type veth peer name eth0 netns {space}
                link set pod{number} master pods up\n"""
            inside = f"""address add {address}/24 dev eth0
                link set eth0 up
                link set lo up\n"""
            run("ip", "-batch", "-", stdin=outside)
            run("nsenter", f"--net=/run/netns/{space}", "ip", "-b", "-", stdin=inside)
        return self.addresses[space]


class Pod:
    def __init__(self, node, pod):
        self.node, self.api, self.pod, self.spec = node, node.api, pod, pod["spec"]
        meta = pod["metadata"]
        self.namespace, self.name = meta["namespace"], meta["name"]
        self.home = f"/api/v1/namespaces/{self.namespace}"
        self.path = f"{self.home}/pods/{self.name}"
        self.space = f"{self.namespace}.{self.name}"
        self.address = node.address(self.space)
        self.folder = WORK / "pods" / meta["uid"]
        self.first = [Container(self, c) for c in self.spec.get("initContainers", [])]
        self.sidecars = [c for c in self.first if "restartPolicy" in c.spec]
        self.main = [Container(self, c) for c in self.spec["containers"]]
        self.grace, self.reported, self.volumes, self.ended = None, None, None, False
        target = {"metadata": {"name": self.name}, "target": {"name": NAME}}
        self.api.call("POST", f"{self.path}/binding", target)
        node.repeat(self.step, lambda: self.ended)

    def data(self, kind, name):
        """What a Secret or a ConfigMap holds. Until it is there, the pod waits."""
        data = self.api.call("GET", f"{self.home}/{kind}/{name}")["data"]
        if kind == "secrets":
            return {key: base64.b64decode(text).decode() for key, text in data.items()}
        return data

    def files(self, source):
        if "projected" in source:
            parts = map(self.files, source["projected"]["sources"])
            return {path: text for part in parts for path, text in part.items()}
        if "serviceAccountToken" in source:
            path = (
                f"{self.home}/serviceaccounts/{self.spec['serviceAccountName']}/token"
            )
            return {
                "token": self.api.call("POST", path, {"spec": {}})["status"]["token"]
            }
        if "downwardAPI" in source:
            items = source["downwardAPI"]["items"]
            return {item["path"]: field(self.pod, item["fieldRef"]) for item in items}
        if chosen := source.get("secret"):
            data = self.data("secrets", chosen["secretName"])
        else:
            chosen = source["configMap"]
            data = self.data("configmaps", chosen["name"])
        return {i["path"]: data[i["key"]] for i in chosen.get("items", [])} or data

    def volume(self, source):
        if claim := source.get("persistentVolumeClaim"):
            path = f"{self.home}/persistentvolumeclaims/{claim['claimName']}"
            if not (name := self.api.call("GET", path)["spec"].get("volumeName")):
                raise Refused(409, "the claim is not bound yet")
            folder = WORK / "volumes" / name
            if group := self.spec["securityContext"].get("fsGroup"):
                os.chown(folder, 0, group)
                folder.chmod(0o2775)
            return folder
        folder = self.folder / "volumes" / source["name"]
        folder.mkdir(parents=True, exist_ok=True)
        if "emptyDir" in source:
            folder.chmod(0o777)
        else:
            for path, text in self.files(source).items():
                (folder / path).write_text(text)
        return folder

    def step(self):
        if self.grace is not None:
            self.stop(self.grace)
            self.report("Failed", False)
            uid = {"uid": self.pod["metadata"]["uid"]}
            now = {"gracePeriodSeconds": 0, "preconditions": uid}
            self.api.call("DELETE", self.path, now)
        elif not self.has_succeeded():
            if self.volumes is None:
                sources = self.spec.get("volumes", [])
                self.volumes = {s["name"]: self.volume(s) for s in sources}
            begun = any(container.process for container in self.main)
            if all(container.tend() for container in self.first) or begun:
                for container in self.main:
                    container.tend()
            ready = all(container.ready for container in self.sidecars + self.main)
            self.report("Running" if begun else "Pending", ready)
        else:
            self.halt(self.spec["terminationGracePeriodSeconds"])
            self.report("Succeeded", False)

    def has_succeeded(self):
        return self.spec["restartPolicy"] != "Always" and all(
            container.process and container.process.poll() == 0
            for container in self.main
        )

    def halt(self, grace):
        """As the kubelet does, it stops the sidecars last, within the same period."""
        deadline = time.monotonic() + grace
        for container in self.main + self.sidecars[::-1]:
            container.stop(deadline)

    def stop(self, grace):
        self.ended = True
        self.report("Running", False)
        self.halt(grace)

    def report(self, phase, ready):
        was = self.reported and self.reported[0]
        if (phase, ready) == self.reported or was == "Succeeded":
            return
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        condition = {"type": "Ready", "status": str(ready), "lastTransitionTime": now}
        status = {"phase": phase, "podIP": self.address, "conditions": [condition]}
        body = {"metadata": {"uid": self.pod["metadata"]["uid"]}, "status": status}
        if self.grace != 0:
            self.api.call("PATCH", f"{self.path}/status", body)
        self.reported = (phase, ready)


class Container:
    def __init__(self, pod, spec):
        self.pod, self.spec, self.name = pod, spec, spec["name"]
        self.process, self.started, self.ready = None, False, False
        self.next_look, self.next_check, self.failures = 0, 0, 0
        self.log = LOGS / f"{pod.space}.{self.name}.log"

    def environment(self):
        env = {
            "PATH": "/programs:/usr/bin:/usr/sbin",
            "KUBERNETES_SERVICE_HOST": ADDRESS,
            "KUBERNETES_SERVICE_PORT": str(PORT),
        }
        for variable in self.spec.get("env", []):
            source = variable.get("valueFrom", {})
            if secret := source.get("secretKeyRef"):
                value = self.pod.data("secrets", secret["name"])[secret["key"]]
            elif source:
                value = field(self.pod.pod, source["fieldRef"])
            else:
                value = expand(variable["value"], env)
            env[variable["name"]] = value
        return env

    def as_its_user(self, command):
        context = self.pod.spec["securityContext"] | self.spec["securityContext"]
        user, group = context["runAsUser"], context.get("runAsGroup", 0)
        ids = [f"--reuid={user}", f"--regid={group}"]
        ids.append(f"--groups={context.get('fsGroup', group)}")
        env = [f"{name}={value}" for name, value in self.env.items()]
        return ["setpriv", "--no-new-privs", *ids, "env", "-i", *env, *command]

    def start(self):
        self.env = self.environment()
        words = self.spec.get("command") or entry_point(self.spec["image"])
        command = [expand(word, self.env) for word in words + self.spec.get("args", [])]
        root = self.pod.folder / self.name
        mounts = [(f"/{name}", name, True) for name in ("usr", "lib", "lib64")]
        mounts += [("/proc", "proc", False), ("/dev", "dev", False)]
        mounts += [("/build/programs", "programs", True), (HOSTS, "etc/hosts", True)]
        for mount in self.spec.get("volumeMounts", []):
            source = self.pod.volumes[mount["name"]]
            mounts.append((source, mount["mountPath"][1:], mount.get("readOnly")))
        script = []
        for source, path, read_only in mounts:
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            if source == HOSTS:
                (root / path).touch()
            else:
                (root / path).mkdir(exist_ok=True)
            options = "rbind,ro" if read_only else "rbind"
            script.append(["mount", "-o", options, str(source), str(root / path)])
        script.append(["exec", "chroot", str(root), *self.as_its_user(command)])
        self.process = start(
            self.log.stem,
            *("nsenter", f"--net=/run/netns/{self.pod.space}", "unshare", "--mount"),
            *("sh", "-ec", "\n".join(map(shlex.join, script))),
        )

    def inside(self, *command):
        """The command line for what `kubectl exec` would run."""
        enter = [
            "nsenter",
            f"--target={self.process.pid}",
            "--mount",
            "--net",
            "--root",
        ]
        return [*enter, "--wdns=/", *self.as_its_user(command)]

    def passes(self, kind):
        if not (probe := self.spec.get(kind)):
            return True
        if "exec" in probe:
            command = self.inside(*probe["exec"]["command"])
            done = subprocess.run(command, capture_output=True, check=False)
            return done.returncode == 0
        page = probe["httpGet"]
        where = {"host": self.pod.address, "port": page["port"], "timeout": 5}
        if page["scheme"] == "HTTPS":
            # The kubelet checks no certificate either.
            tls = ssl._create_unverified_context()
            link = http.client.HTTPSConnection(**where, context=tls)
        else:
            link = http.client.HTTPConnection(**where)
        with contextlib.closing(link), contextlib.suppress(OSError):
            link.request("GET", page["path"])
            return link.getresponse().status == 200
        return False

    def tend(self):
        """Keeps it running, and returns whether the containers after it may start."""
        if self in self.pod.first and self not in self.pod.sidecars:
            if not self.process:
                self.start()
            assert self.process.wait() == 0, self.log.read_text()
            return True
        if self.pod.name in self.pod.node.down:
            self.stop(0)
        if not self.process or self.process.poll() is not None:
            self.started, self.ready, self.failures = False, False, 0
            if self.pod.name in self.pod.node.down or self.pod.has_succeeded():
                return False
            if time.monotonic() >= self.next_look:
                self.start()
                self.next_look = time.monotonic() + 0.5
        elif time.monotonic() >= self.next_look:
            self.started = self.started or self.passes("startupProbe")
            self.ready = self.started and self.passes("readinessProbe")
            self.next_look = time.monotonic() + (2 if self.ready else 0.2)
            if self.started and time.monotonic() >= self.next_check:
                self.check_life()
        return self.started

    def check_life(self):
        if probe := self.spec.get("livenessProbe"):
            self.failures = 0 if self.passes("livenessProbe") else self.failures + 1
            self.next_check = time.monotonic() + probe["periodSeconds"]
            if self.failures >= probe["failureThreshold"]:
                self.stop(time.monotonic() + 30)

    def stop(self, deadline):
        if self.process:
            if deadline:
                self.process.terminate()
            try:
                self.process.wait(max(deadline - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                os.killpg(self.process.pid, signal.SIGKILL)
                self.process.wait()
