# SPDX-License-Identifier: MIT
"""etcd, the API server and the controller manager, and the clients that talk to them."""

import http.client
import json
import os
import secrets
import signal
import ssl
import subprocess
import time
from pathlib import Path

ADDRESS = "10.9.0.1"
PORT = 6443
WORK = Path("/run/kubernetes")
LOGS = Path("/build/kubernetes-logs")
TOKEN = secrets.token_hex(16)

os.environ["PATH"] += ":/cache/kubernetes/bin"
os.environ |= {"KUBECONFIG": str(WORK / "kubeconfig"), "HOME": str(WORK)}


def run(*command, stdin=None, fails=False):
    """Returns the output of a command that succeeds, or the errors of one that `fails`."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words, input=stdin, capture_output=True, text=True, timeout=900, check=False
    )
    assert (done.returncode != 0) == fails, (
        f"status {done.returncode}: {words}\n{done.stdout}{done.stderr}"
    )
    return done.stderr if fails else done.stdout


def start(name, *command):
    with open(LOGS / f"{name}.log", "a") as log:
        words = [str(word) for word in command]
        return subprocess.Popen(
            words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0
        )


def until(what, look, patience=180):
    """Waits for `look` to return something true, and returns that."""
    deadline = time.monotonic() + patience
    while not (found := look()):
        assert time.monotonic() < deadline, f"waited {patience} s for {what}"
        time.sleep(0.25)
    return found


def certificate(folder, *names):
    """Makes tls.key and tls.crt for these subject names, and the ca.crt that signed it."""
    folder.mkdir(parents=True)
    new = [
        "openssl",
        "req",
        "-x509",
        "-noenc",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
    ]
    ca, key = folder / "ca.crt", folder / "ca.key"
    run(
        *new,
        "-subj",
        "/CN=authority",
        "-addext",
        "keyUsage=keyCertSign",
        "-out",
        ca,
        "-keyout",
        key,
    )
    run(
        *new,
        *("-subj", "/CN=server", "-CA", ca, "-CAkey", key),
        *("-addext", "basicConstraints=CA:false"),
        *("-addext", "subjectAltName=" + ",".join(names)),
        *("-out", folder / "tls.crt", "-keyout", folder / "tls.key"),
    )
    return folder


class Refused(Exception):
    def __init__(self, status, message):
        super().__init__(f"{status}: {message}")
        self.status = status


class Api:
    """The API server, as its administrator. It is much quicker than kubectl."""

    def __init__(self, ca):
        self.tls = ssl.create_default_context(cafile=ca)

    def call(self, method, path, body=None):
        kind = "merge-patch+json" if method == "PATCH" else "json"
        headers = {
            "Authorization": f"Bearer {TOKEN}",
            "Content-Type": f"application/{kind}",
        }
        link = http.client.HTTPSConnection(ADDRESS, PORT, context=self.tls, timeout=120)
        try:
            link.request(method, path, body and json.dumps(body), headers)
            reply = link.getresponse()
            text = reply.read().decode()
        finally:
            link.close()
        is_json = text.startswith("{")
        if reply.status >= 300:
            raise Refused(
                reply.status, json.loads(text)["message"] if is_json else text
            )
        return json.loads(text) if is_json else text

    def get(self, path):
        """None if it is not there."""
        try:
            return self.call("GET", path)
        except Refused as refusal:
            if refusal.status != 404:
                raise
            return None

    def items(self, path):
        return self.call("GET", path)["items"]

    def pod_names(self):
        """The address and the name of each pod that a headless Service gives a name."""
        for group in self.items("/apis/discovery.k8s.io/v1/endpointslices"):
            meta = group["metadata"]
            service = meta["labels"]["kubernetes.io/service-name"]
            for end in group["endpoints"] or []:
                if "hostname" in end and end["conditions"]["ready"]:
                    name = f"{end['hostname']}.{service}.{meta['namespace']}.svc"
                    yield end["addresses"][0], name

    def is_ready(self):
        try:
            return self.get("/readyz")
        except (OSError, Refused):
            return False


def start_control_plane():
    """Expects to be process 1 and root, in network and mount namespaces of its own."""
    # Process 1 would ignore this otherwise.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    run("rm", "-rf", LOGS)
    LOGS.mkdir()
    run("ip", "link", "set", "lo", "up")
    run("ip", "link", "add", "pods", "address", "02:00:00:00:00:01", "type", "bridge")
    run("ip", "address", "add", f"{ADDRESS}/24", "dev", "pods")
    run("ip", "link", "set", "pods", "up")

    tls = certificate(WORK / "tls", f"IP:{ADDRESS}")
    ca, key = tls / "ca.crt", tls / "tls.key"
    (WORK / "tokens").write_text(f"{TOKEN},admin,admin,system:masters\n")
    cluster = {"server": f"https://{ADDRESS}:{PORT}", "certificate-authority": str(ca)}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": {"token": TOKEN}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (WORK / "kubeconfig").touch(0o600)
    (WORK / "kubeconfig").write_text(json.dumps(config))
    audit = {
        "apiVersion": "audit.k8s.io/v1",
        "kind": "Policy",
        "omitStages": ["RequestReceived"],
        "rules": [{"level": "Metadata", "userGroups": ["system:serviceaccounts"]}],
    }
    (WORK / "audit.json").write_text(json.dumps(audit))

    start("etcd", "etcd", f"--data-dir={WORK}/etcd")
    signer = WORK / "signer.key"
    run("openssl", "ecparam", "-genkey", "-noout", "-name", "P-256", "-out", signer)
    server = start(
        "kube-apiserver",
        "kube-apiserver",
        "--etcd-servers=http://127.0.0.1:2379",
        f"--advertise-address={ADDRESS}",
        "--endpoint-reconciler-type=none",
        "--service-cluster-ip-range=10.96.0.0/24",
        # There is no kube-proxy, so it must go to the webhook's pod itself.
        "--enable-aggregator-routing",
        "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
        "--authorization-mode=RBAC",
        f"--token-auth-file={WORK}/tokens",
        f"--tls-cert-file={tls}/tls.crt",
        f"--tls-private-key-file={key}",
        "--service-account-issuer=test",
        f"--service-account-key-file={signer}",
        f"--service-account-signing-key-file={signer}",
        f"--audit-policy-file={WORK}/audit.json",
        f"--audit-log-path={LOGS}/audit.jsonl",
    )
    api = Api(ca)
    until("the API server", lambda: server.poll() or api.is_ready())
    assert not server.poll(), (LOGS / "kube-apiserver.log").read_text()
    start(
        "kube-controller-manager",
        "kube-controller-manager",
        f"--kubeconfig={WORK}/kubeconfig",
        f"--root-ca-file={ca}",
        "--leader-elect=false",
        "--secure-port=0",
        "--controllers=*,-node-lifecycle-controller",
        "--pvclaimbinder-sync-period=1s",
    )
    return api
