# SPDX-License-Identifier: MIT
"""The tests of the chart that need no cluster."""

import json
from pathlib import Path

import yaml
from control_plane import WORK, run

CHART = Path("userspace/packaging/helm/atomik")
MONITORING = [
    f"--set={x}.enabled=true" for x in ("serviceMonitor", "alerts", "dashboard")
]


def render(release, chart, *options):
    text = run("helm", "template", release, chart, "--kube-version=1.30.0", *options)
    return {item["kind"]: item for item in yaml.safe_load_all(text) if item}


def the_crd_is_the_rust_types():
    assert (
        run("/build/programs/atomik-operator", "crd")
        == (CHART / "files/crd.yaml").read_text()
    ), f"run `atomik-operator crd >{CHART}/files/crd.yaml`"


def the_chart_refuses_bad_values():
    run("helm", "lint", "--strict", "--kube-version=1.30.0", CHART, *MONITORING)
    for value in (
        "imag.tag=x",
        "crd.keep=yes",
        "serviceMonitor.interval=5",
        "natsImage=a b",
    ):
        said = run("helm", "template", CHART, "--set", value, fails=True)
        assert "schema" in said and value.split("=")[0].split(".")[0] in said, said


def names_stay_text():
    objects = render("1.5", CHART, "--namespace=123", "--set-string=image.tag=2.0")
    meta = objects["Service"]["metadata"]
    assert (meta["name"], meta["namespace"]) == ("atomik-operator-1-5", "123")
    assert meta["labels"]["app.kubernetes.io/instance"] == "1.5"
    assert objects["ClusterRoleBinding"]["subjects"][0]["namespace"] == "123"
    assert not objects.keys() & {"ServiceMonitor", "PrometheusRule", "ConfigMap"}


def a_packaged_chart_has_the_daemons_alerts_and_dashboard():
    run("helm", "package", CHART, "--destination", WORK)
    objects = render("atomik", *WORK.glob("atomik-*.tgz"), *MONITORING)
    dist = Path("userspace/daemon/dist")
    rules = objects["PrometheusRule"]["spec"]
    assert rules == yaml.safe_load((dist / "atomik-alerts.yml").read_text())
    dashboard = objects["ConfigMap"]["data"]["atomik.json"]
    assert json.loads(dashboard) == json.loads(
        (dist / "atomik-dashboard.json").read_text()
    )


SCENES = [
    the_crd_is_the_rust_types,
    the_chart_refuses_bad_values,
    names_stay_text,
    a_packaged_chart_has_the_daemons_alerts_and_dashboard,
]
