# SPDX-License-Identifier: MIT
"""The life of an installation, from `helm install` to `helm uninstall`. Each scene builds on the last."""

import base64
import binascii
import copy
import json
import socket
import time
from pathlib import Path

import chart
import redis
import yaml
from chart import MONITORING
from control_plane import (
    ADDRESS,
    LOGS,
    WORK,
    Refused,
    certificate,
    run,
    start,
    until,
)
from node import Node
from stage import (
    BUDGETS,
    CLUSTERS,
    CORE,
    CRDS,
    DEPLOYMENT,
    JOBS,
    OPERATOR,
    POLICIES,
    SETS,
    SPACE,
    address,
    all_hold_every_write,
    api,
    application,
    change,
    client,
    gone,
    helm,
    launch,
    make_namespaces,
    page,
    play,
    reaches,
    resource,
    scale,
    states,
    uid,
    written,
)

# Names that YAML or a command line would take for something else.
TABLES = {"jobs": 65536, "--banks": 4, "true": 4, "1e3": 4}
OBJECTS = [
    *(
        f"{kind}/production{nats}"
        for kind in (SETS, BUDGETS, f"{CORE}/services")
        for nats in ("", "-nats")
    ),
    f"{CORE}/services/production-pods",
    f"{CORE}/configmaps/production-nats",
    f"{POLICIES}/production-nats",
]
NATS = {f"production-nats-{n}" for n in range(3)}
SECRETS = [f"{CORE}/secrets/production-{name}" for name in ("password", "nats")]

node = Node(api)
SCENES = list(chart.SCENES)


def scene(function):
    SCENES.append(function)


def refusal(method, path, body):
    try:
        api.call(method, path, body)
    except Refused as refused:
        return str(refused)
    raise AssertionError(f"this was let in: {body}")


def poke():
    """Makes the operator look now, which it otherwise does once a minute."""
    mark = {"metadata": {"annotations": {"poked": str(time.time())}}}
    api.call("PATCH", f"{CLUSTERS}/production", mark)


def put_secret(name, **data):
    api.call(
        "POST", f"{CORE}/secrets", {"metadata": {"name": name}, "stringData": data}
    )


def atomik(pod, *words):
    """Runs the CLI in a pod's first container."""
    return run(*node.find(SPACE, pod).main[0].inside("atomik", *words))


def write(pod):
    """Writes to a context of its own, through TCP to a daemon and through the socket to a sidecar."""
    addr, delta = len(written), 0x9E3779B97F4A7C15 * (len(written) + 1) % 2**64
    if pod.startswith("production-"):
        assert client(pod).execute_command("ACCUM", "jobs", addr, delta) in ("OK", True)
    else:
        atomik(pod, "accum", "jobs", str(addr), str(delta))
    written[addr] = delta


def endpoints(service, port):
    """The pods that a Service leads to, each with its number for the port of this name."""
    path = f"/apis/discovery.k8s.io/v1/namespaces/{SPACE}/endpointslices"
    groups = api.items(f"{path}?labelSelector=kubernetes.io/service-name={service}")
    return {
        end["targetRef"]["name"]: found["port"]
        for group in groups
        for found in group["ports"] or []
        for end in group["endpoints"] or []
        if found["name"] == port and end["conditions"]["ready"]
    }


@scene
def the_chart_installs_under_the_restricted_standard():
    make_namespaces()
    helm("install")
    unconfined = application("unconfined", {}, securityContext={})
    assert "PodSecurity" in refusal("POST", f"{CORE}/pods", unconfined)


@scene
def bad_resources_are_refused():
    large = [{"name": f"t{n}", "contexts": 2**20} for n in range(17)]
    for spec, words in [
        (
            {"replicas": -1},
            "spec.replicas in body should be greater than or equal to 0",
        ),
        ({"banks": 0}, "spec.banks in body should be greater than or equal to 1"),
        ({"banks": 65}, "spec.banks in body should be less than or equal to 64"),
        ({"bank": 2}, 'unknown field "spec.bank"'),
        ({"convergence": {"mode": "soon"}}, 'supported values: "eventual", "strong"'),
        ({"convergence": {"interval": "100"}}, "as in 100ms"),
        ({"convergence": {"interval": "11s"}}, "up to 10s"),
        ({"metrics": {"port": 80}}, "greater than or equal to 1024"),
        ({"metrics": {"port": 6379}}, "clients connect to port 6379"),
        ({"resources": {"limits": {"memory": "128MB"}}}, "write a quantity"),
        ({"resources": {"limits": {"memory": "128m"}}}, "32Mi or more"),
        (
            {"resources": {"limits": {"cpu": "500m"}, "requests": {"cpu": 1}}},
            "above its limit",
        ),
        ({"tables": [{"name": "$(NATS_PASSWORD)"}]}, "1 to 63 letters"),
        ({"tables": [{"name": "a=5"}]}, "1 to 63 letters"),
        ({"tables": [{"name": "a\n"}]}, "1 to 63 letters"),
        ({"tables": [{"name": "unsent-v1-a"}]}, "replication uses"),
        ({"tables": [{"name": "a"}, {"name": "a"}]}, "Duplicate value"),
        ({"tables": [{"name": "a", "contexts": 0}]}, "greater than or equal to 1"),
        ({"tables": large}, "at most 16777216 contexts"),
        ({"storage": {"size": 1}}, "64Mi or more"),
        ({"nats": {}}, "either url or urlSecret"),
        ({"nats": {"url": "nats://me:secret@nats"}}, "goes in urlSecret"),
        ({"nats": {"url": "nats://nats", "domain": "a.b"}}, "a domain is"),
        ({"tlsSecret": "../other"}, "the name of an object"),
    ]:
        said = refusal(
            "POST", f"{CLUSTERS}?fieldValidation=Strict", resource("bad", spec)
        )
        assert words in said, said
    for name in "a.b", "9lives", "x" * 41:
        assert "at most 40" in refusal("POST", CLUSTERS, resource(name, {}))
    good = {
        "resources": {
            "limits": {"cpu": 2, "memory": 2**33},
            "requests": {"cpu": "0.5"},
        },
        "nats": {"url": "nats://a.b:4222,tls://[fd00::1]:4222,nats://c"},
    }
    api.call("POST", f"{CLUSTERS}?dryRun=All", resource("x" * 40, good))


@scene
def nats_is_not_healthy_with_a_member_missing():
    node.down.add("production-nats-2")
    path = Path("tests/kubernetes/production.yaml")
    assert path.read_text() in Path("docs/kubernetes.md").read_text()
    run("kubectl", "-n", SPACE, "apply", "-f", path)
    until(
        "a server",
        lambda: any(
            p.name == "production-nats-0" and p.main[0].started
            for p in list(node.pods.values())
        ),
    )
    server = node.find(SPACE, "production-nats-0").main[0]
    until(
        "two members",
        lambda: (
            json.loads(page("production-nats-0", 8222, "/jsz"))["meta_cluster"][
                "cluster_size"
            ]
            == 2
        ),
    )
    for kind in "livenessProbe", "readinessProbe":
        assert not server.passes(kind)
    node.down.clear()


@scene
def the_documented_resource_runs():
    assert reaches("Ready", "Ready")["status"] == "True"
    listed = run("kubectl", "-n", SPACE, "get", "atomikclusters", "--no-headers")
    assert listed.split()[:4] == ["production", "3", "3", "Ready"], listed
    daemon = node.find(SPACE, "production-0").main[0]
    words = Path(f"/proc/{daemon.process.pid}/cmdline").read_text().split("\0")
    assert {"--banks=16", "--convergence=eventual", "--flush-interval=100ms"} <= set(
        words
    )
    assert daemon.spec["resources"]["limits"] == {"cpu": "500m", "memory": "128Mi"}
    assert "atomik_tables 0" in page("production-0", 9090, "/metrics")
    wanted = {f"production-{n}": 6379 for n in range(3)}
    until("the Service", lambda: endpoints("production", "redis") == wanted)
    for pod in "production-0", "production-nats-0":
        assert node.find(SPACE, pod).main[0].passes("livenessProbe")
    for name in "production", "production-nats":
        until(
            "the budget to allow one disruption",
            lambda name=name: (
                api.get(f"{BUDGETS}/{name}")["status"]["disruptionsAllowed"] == 1
            ),
        )


@scene
def listed_tables_appear_and_converge():
    change(
        {"tables": [{"name": name, "contexts": size} for name, size in TABLES.items()]}
    )
    reaches("Ready", "Ready")
    for pod in (f"production-{n}" for n in range(3)):
        rows = [
            dict(zip(row[::2], row[1::2], strict=True))
            for row in client(pod).execute_command("LIST")
        ]
        assert {
            row["name"]: int(row["contexts"])
            for row in rows
            if row["replicated"] == "1"
        } == TABLES, rows
        write(pod)
    all_hold_every_write(3)
    assert int(atomik("production-1", "read", "jobs", "0"), 16) == written[0]


@scene
def nats_keeps_three_copies_and_flushes_each_write():
    report = json.loads(
        page("production-nats-0", 8222, "/jsz?streams=true&config=true")
    )
    assert (
        report["config"]["sync_always"] and report["meta_cluster"]["cluster_size"] == 3
    )
    streams = report["account_details"][0]["stream_detail"]
    assert [stream["config"]["num_replicas"] for stream in streams] == [3] * len(TABLES)


@scene
def nothing_is_open_without_its_password():
    try:
        client("production-0", password=None).execute_command("READ", "jobs", 0)
        raise AssertionError("a client with no password has read")
    except redis.AuthenticationError:
        pass
    for port in 4222, 6222:
        with socket.create_connection((address("production-nats-0"), port), 60) as link:
            link.sendall(b'CONNECT {"verbose":false}\r\nPING\r\n')
            assert "Authorization Violation" in link.makefile(errors="replace").read()

    def chosen(selector):
        query = ",".join(
            f"{key}={text}" for key, text in selector["matchLabels"].items()
        )
        return {
            pod["metadata"]["name"]
            for pod in api.items(f"{CORE}/pods?labelSelector={query}")
        }

    launch(application("stranger", {}))
    launch(application("member", {"cluster": "production"}))
    policy = api.get(f"{POLICIES}/production-nats")["spec"]
    members = {"member", *NATS, *(f"production-{n}" for n in range(3))}
    admitted = {
        rule["ports"][0]["port"]: chosen(rule["from"][0]["podSelector"])
        for rule in policy["ingress"]
    }
    assert (chosen(policy["podSelector"]), admitted) == (
        NATS,
        {4222: members, 6222: NATS},
    )


@scene
def a_sidecar_shares_the_tables():
    assert not node.find(SPACE, "stranger").sidecars
    # It was in step before the application started.
    assert int(atomik("member", "read", "jobs", "2"), 16) == written[2]
    write("member")
    all_hold_every_write(3)
    # A copy of a running pod, as `kubectl debug` makes one, gets no second sidecar.
    running = api.get(f"{CORE}/pods/member")
    twin = application("twin", {"cluster": "production"}) | {"spec": running["spec"]}
    assert api.call("POST", f"{CORE}/pods?dryRun=All", twin)["spec"] == running["spec"]


@scene
def a_job_ends_and_its_last_write_arrives():
    pod = application("batch", {"cluster": "production"}, restartPolicy="Never")
    addr = len(written)
    pod["spec"]["containers"][0]["command"] = [
        "atomik",
        "accum",
        "jobs",
        str(addr),
        "77",
    ]
    api.call("POST", f"{CORE}/pods", pod)
    until(
        "its end",
        lambda: api.get(f"{CORE}/pods/batch")["status"]["phase"] == "Succeeded",
    )
    assert node.find(SPACE, "batch").sidecars[0].process.returncode == 0
    written[addr] = 77
    all_hold_every_write(3)


@scene
def bad_annotations_are_refused():
    socket_volume = [{"name": "atomik-socket", "emptyDir": {}}]
    mount = [{"name": "mine", "mountPath": "/run/atomik"}]
    for annotations, spec, container, words in [
        ({"cluster": "staging"}, {}, {}, 'no AtomikCluster "staging"'),
        ({"cluster": "production/status"}, {}, {}, "no AtomikCluster"),
        ({"cluster": ""}, {}, {}, "no AtomikCluster"),
        ({"metrics-port": "http"}, {}, {}, "write a port"),
        ({"data-volume": "disk"}, {}, {}, "no such volume"),
        ({}, {"volumes": socket_volume}, {}, "rename it"),
        ({}, {}, {"ports": [{"containerPort": 19090}]}, "uses port 19090"),
        ({}, {}, {"env": [{"name": "ATOMIK_SOCKET", "value": "/x"}]}, "of its own"),
        ({}, {}, {"volumeMounts": mount}, "move it"),
    ]:
        pod = application("bad", {"cluster": "production"} | annotations, **spec)
        pod["spec"]["containers"][0] |= container
        said = refusal("POST", f"{CORE}/pods", pod)
        assert words in said, said


@scene
def what_cannot_change_is_refused():
    for spec, words in [
        ({"storage": {"size": "2Gi"}}, "storage cannot change"),
        ({"storage": {"storageClassName": "fast"}}, "storage cannot change"),
        ({"nats": {"url": "nats://other"}}, "cannot be added or removed"),
        ({"tables": [{"name": "jobs", "contexts": 8}]}, "size cannot change"),
    ]:
        assert words in refusal("PATCH", f"{CLUSTERS}/production", {"spec": spec})
    beyond = {"spec": {"replicas": 1001}}
    assert "1000" in refusal("PATCH", f"{CLUSTERS}/production/scale", beyond)


@scene
def deleted_and_edited_objects_are_repaired():
    pods = uid(f"{CORE}/pods/production-0"), uid(f"{CORE}/pods/production-nats-0")
    for path in OBJECTS + SECRETS:
        before = api.get(path)
        api.call(
            "DELETE", path, {"propagationPolicy": "Orphan"} if SETS in path else None
        )
        if path in SECRETS:
            poke()
        until(
            f"a new {path}",
            lambda path=path, old=before["metadata"]["uid"]: (
                uid(path) not in (None, old)
            ),
        )
        assert api.get(path).get("data") == before.get("data")
    budget = f"{BUDGETS}/production"
    api.call("PATCH", budget, {"spec": {"maxUnavailable": 3}})
    until(
        "the edit to be undone", lambda: api.get(budget)["spec"]["maxUnavailable"] == 1
    )
    reaches("Ready", "Ready")
    assert pods == (
        uid(f"{CORE}/pods/production-0"),
        uid(f"{CORE}/pods/production-nats-0"),
    )


@scene
def the_objects_of_others_are_left_alone():
    theirs = {"metadata": {"name": "web"}, "spec": {"ports": [{"port": 80}]}}
    theirs = api.call("POST", f"{CORE}/services", theirs)
    api.call("POST", CLUSTERS, resource("web", {}))
    assert (
        "Service web exists and is not this cluster's"
        in reaches("Ready", "Failed", "web")["message"]
    )
    api.call("DELETE", f"{CLUSTERS}/web")
    assert api.get(f"{CORE}/services/web") == theirs
    api.call("DELETE", f"{CORE}/services/web")


@scene
def scaling_up_brings_a_daemon_in_step():
    scale(4)
    reaches("Ready", "Ready")
    assert states("production-3") == written
    status = api.get(f"{CLUSTERS}/production/scale")["status"]
    assert (
        status["replicas"]
        == len(api.items(f"{CORE}/pods?labelSelector={status['selector']}"))
        == 4
    )


@scene
def no_write_is_lost_when_pods_end_while_nats_is_away():
    claim = {
        "accessModes": ["ReadWriteOnce"],
        "resources": {"requests": {"storage": "1Gi"}},
    }
    api.call(
        "POST",
        f"{CORE}/persistentvolumeclaims",
        {"metadata": {"name": "disk"}, "spec": claim},
    )
    volume = {"name": "disk", "persistentVolumeClaim": {"claimName": "disk"}}
    hasty = application(
        "hasty",
        {"cluster": "production", "data-volume": "disk"},
        volumes=[volume],
        terminationGracePeriodSeconds=3,
    )
    hasty["spec"]["securityContext"]["fsGroup"] = 1000
    launch(hasty)

    node.down |= NATS
    assert reaches("NatsAvailable", "NoQuorum")["status"] == "False"
    before = copy.copy(written)
    for pod in "production-0", "production-3", "member", "hasty":
        write(pod)
    old = uid(f"{CORE}/pods/production-0")
    for pod in "production-0", "hasty":
        api.call("DELETE", f"{CORE}/pods/{pod}")
    api.call("DELETE", f"{CORE}/pods/member", {"gracePeriodSeconds": 600})
    scale(3)
    gone(f"{CORE}/pods/production-3")
    gone(f"{CORE}/pods/hasty")
    until("a new pod", lambda: uid(f"{CORE}/pods/production-0") not in (None, old))
    assert "production-drain-3" in reaches("Drained", "Draining")["message"]
    sidecar = node.find(SPACE, "member").sidecars[0]
    until(
        "the sidecar to give NATS a second try",
        lambda: "waiting for NATS" in sidecar.log.read_text(),
    )
    assert states("production-1") == dict.fromkeys(written, 0) | before
    reaches("Drained", "Draining")

    node.down.clear()
    launch(hasty)
    gone(f"{CORE}/pods/member")
    assert sidecar.process.returncode == 0
    reaches("Ready", "Ready")
    all_hold_every_write(3)


@scene
def a_drained_volume_comes_back_and_is_drained_again():
    first = uid(f"{JOBS}/production-drain-3")
    scale(4)
    reaches("Ready", "Ready")
    assert first and not api.items(JOBS)
    write("production-3")
    scale(3)
    reaches("Drained", "Drained")
    assert uid(f"{JOBS}/production-drain-3") not in (None, first)
    all_hold_every_write(3)
    claim = f"{CORE}/persistentvolumeclaims/data-production-3"
    api.call("DELETE", claim)
    poke()
    gone(claim)


def nkey():
    """A user's seed and public key, as NATS writes them."""

    def encode(data):
        data += binascii.crc_hqx(data, 0).to_bytes(2, "little")
        return base64.b32encode(data).decode().rstrip("=")

    def raw(pem):
        return base64.b64decode(pem.splitlines()[1])[-32:]

    private = run("openssl", "genpkey", "-algorithm", "ed25519")
    public = run("openssl", "pkey", "-pubout", stdin=private)
    return encode(b"\x95\x00" + raw(private)), encode(b"\xa0" + raw(public))


@scene
def a_strong_cluster_uses_the_nats_that_it_names():
    tls = certificate(WORK / "outside", f"IP:{ADDRESS}", "DNS:strict")
    seed, public = nkey()
    (tls / "nats.conf").write_text(f"""
        listen: "{ADDRESS}:4222"
        tls {{ cert_file: "{tls}/tls.crt", key_file: "{tls}/tls.key" }}
        authorization {{ users: [{{nkey: {public}}}] }}
        jetstream {{ store_dir: "{tls}", domain: hub, sync_interval: always }}
    """)
    server = start("outside-nats", "nats-server", "-c", tls / "nats.conf")
    url = f"tls://{ADDRESS}:4222"
    files = {
        name: (tls / name).read_text() for name in ("ca.crt", "tls.crt", "tls.key")
    }
    put_secret("outside", url=url, creds=seed, **files)
    put_secret("strict-password", password="chosen by the user")
    nats = dict.fromkeys(["urlSecret", "credentialsSecret", "caSecret"], "outside")
    spec = {
        "replicas": 2,
        "convergence": {"mode": "strong", "interval": "1s"},
        "metrics": {"enabled": False},
        "tables": [{"name": "jobs"}],
        "nats": nats | {"domain": "hub"},
        "tlsSecret": "outside",
    }
    api.call("POST", CLUSTERS, resource("strict", spec))
    reaches("Ready", "Ready", "strict")
    assert not api.get(f"{SETS}/strict-nats")
    secure = {"ssl": True, "ssl_ca_certs": tls / "ca.crt", "ssl_check_hostname": False}
    one, other = (
        client(f"strict-{n}", password="chosen by the user", **secure) for n in (0, 1)
    )
    for bit in range(8):
        one.execute_command("ACCUM", "jobs", 0, 1 << bit)
        assert int(other.execute_command("READ", "jobs", 0), 16) == (2 << bit) - 1
    with socket.socket() as link:
        assert link.connect_ex((address("strict-0"), 9090)) != 0
    assert not endpoints("strict-pods", "metrics")

    change({"replicas": 1, "nats": {"urlSecret": None, "url": url}}, "strict")
    reaches("Ready", "Ready", "strict")
    assert int(atomik("strict-0", "read", "jobs", "0"), 16) == 255
    api.call("DELETE", f"{CLUSTERS}/strict")
    server.terminate()


@scene
def an_operator_that_is_down_blocks_only_annotated_pods():
    api.call("PATCH", f"{DEPLOYMENT}/scale", {"spec": {"replicas": 0}})
    until("its pod to go", lambda: not api.items(f"/api/v1/namespaces/{OPERATOR}/pods"))
    launch(application("bystander", {"other": "annotation"}))
    annotated = application("early", {"cluster": "production"})
    assert "sidecar.atomik.tech" in refusal("POST", f"{CORE}/pods", annotated)
    write("production-1")
    all_hold_every_write(3)
    api.call("PATCH", f"{DEPLOYMENT}/scale", {"spec": {"replicas": 1}})


@scene
def an_upgrade_adds_monitoring_and_disturbs_nothing():
    # Stand-ins for the Prometheus Operator's CRDs.
    group = "monitoring.coreos.com"
    schema = {
        "openAPIV3Schema": {
            "type": "object",
            "x-kubernetes-preserve-unknown-fields": True,
        }
    }
    version = {"name": "v1", "served": True, "storage": True, "schema": schema}
    for kind in "ServiceMonitor", "PrometheusRule":
        names = {"kind": kind, "plural": f"{kind.lower()}s"}
        spec = {
            "group": group,
            "names": names,
            "scope": "Namespaced",
            "versions": [version],
        }
        api.call(
            "POST",
            CRDS,
            {"metadata": {"name": f"{names['plural']}.{group}"}, "spec": spec},
        )
    secret = f"/api/v1/namespaces/{OPERATOR}/secrets/atomik-operator"

    def lasting():
        generations = [api.get(path)["metadata"].get("generation") for path in OBJECTS]
        return api.get(secret)["data"], generations, uid(f"{CORE}/pods/production-2")

    before = lasting()
    helm("upgrade", *MONITORING, "--set=resources.limits.memory=200Mi")
    launch(application("late", {"cluster": "production", "metrics-port": "9464"}))
    assert lasting() == before

    monitor = api.get(
        f"/apis/{group}/v1/namespaces/{OPERATOR}/servicemonitors/atomik-operator"
    )["spec"]
    query = ",".join(
        f"{key}={text}" for key, text in monitor["selector"]["matchLabels"].items()
    )
    services = [
        item["metadata"]["name"]
        for item in api.items(f"/api/v1/services?labelSelector={query}")
    ]
    port = monitor["endpoints"][0]["port"]
    wanted = {f"production-{n}": 9090 for n in range(3)} | {
        "late": 9464,
        "hasty": 19090,
    }
    until(
        "the monitor to find every daemon and sidecar once",
        lambda: (
            sorted(
                target for name in services for target in endpoints(name, port).items()
            )
            == sorted(wanted.items())
        ),
    )
    for pod, number in wanted.items():
        assert 'atomik_replication_up{table="jobs"}' in page(pod, number, "/metrics")


@scene
def a_new_nats_image_rolls_out_with_every_write():
    old = uid(f"{CORE}/pods/production-nats-0")
    helm("upgrade", "--reuse-values", "--set=natsImage=nats:newer")
    write("production-2")
    until(
        "the last server",
        lambda: uid(f"{CORE}/pods/production-nats-0") not in (None, old),
    )
    write("late")
    all_hold_every_write(3)


@scene
def the_operator_uses_each_right_that_it_has():
    used = set()
    for line in (LOGS / "audit.jsonl").read_text().splitlines():
        event = json.loads(line)
        assert event["responseStatus"]["code"] != 403, event
        target = event["objectRef"]
        kind = "/".join(filter(None, [target["resource"], target.get("subresource")]))
        # Applying an object that is not there takes the right to create it.
        used.add(
            (
                kind,
                "create" if event["responseStatus"]["code"] == 201 else event["verb"],
            )
        )
        used.add((kind, event["verb"]))
    rules = api.get("/apis/rbac.authorization.k8s.io/v1/clusterroles/atomik-operator")[
        "rules"
    ]
    granted = {
        (kind, verb)
        for rule in rules
        for kind in rule["resources"]
        for verb in rule["verbs"]
    }
    assert granted == used, granted ^ used


@scene
def uninstalling_leaves_the_clusters_running():
    helm("uninstall")
    kinds = "deployments,services,secrets,configmaps,serviceaccounts,clusterroles,clusterrolebindings,"
    kinds += "mutatingwebhookconfigurations,servicemonitors,prometheusrules,crds"
    left = run(
        "kubectl",
        "get",
        kinds,
        "-A",
        "-o",
        "name",
        "-l",
        "app.kubernetes.io/name=atomik-operator",
    )
    assert left.split() == [
        "customresourcedefinition.apiextensions.k8s.io/atomikclusters.atomik.tech"
    ], left
    write("production-0")
    all_hold_every_write(3)


@scene
def a_cluster_that_is_made_again_has_its_tables():
    for pod in "late", "hasty":
        api.call("DELETE", f"{CORE}/pods/{pod}")
        gone(f"{CORE}/pods/{pod}")
    helm("install", "--set=crd.keep=false")
    api.call("DELETE", f"{CLUSTERS}/production")
    for path in OBJECTS + SECRETS:
        gone(path)
    again = yaml.safe_load(Path("tests/kubernetes/production.yaml").read_text())
    again["spec"]["replicas"] = 1
    api.call("POST", CLUSTERS, again)
    reaches("Ready", "Ready")
    all_hold_every_write(1)


@scene
def without_its_crd_only_the_volumes_stay():
    helm("uninstall")
    for path in [f"{CRDS}/atomikclusters.atomik.tech", *OBJECTS, *SECRETS]:
        gone(path)
    assert api.get(f"{CORE}/persistentvolumeclaims/data-production-0")


play(SCENES)
