//! Adds the sidecar to a pod. It works on JSON, so fields of a newer Kubernetes pass through.

use crate::objects::{
    container::{mount_socket, Container, SOCKET, SOCKET_VOLUME},
    Plan, CLUSTER, ROLE,
};
use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};

const NAME: &str = "atomik-sidecar";
const OWN_DATA_VOLUME: &str = "atomik-data";
/// Annotations beside [`CLUSTER`].
const DATA_VOLUME: &str = "atomik.tech/data-volume";
const METRICS_PORT: &str = "atomik.tech/metrics-port";
/// Not the cluster's, which is 9090 by default: the application may well use that.
const DEFAULT_METRICS_PORT: u16 = 19090;

pub fn annotation<'a>(pod: &'a Value, key: &str) -> Option<&'a str> {
    pod["metadata"]["annotations"][key].as_str()
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn has(list: &Value, field: &str, value: &Value) -> bool {
    items(list).iter().any(|item| item[field] == *value)
}

fn items_mut(list: &mut Value) -> &mut Vec<Value> {
    if !list.is_array() {
        *list = json!([]);
    }
    list.as_array_mut().expect("it was just made an array")
}

fn metrics_port(pod: &Value) -> Result<u16> {
    let port = match annotation(pod, METRICS_PORT) {
        None => DEFAULT_METRICS_PORT,
        Some(text) => (text.parse().ok().filter(|&port| port >= 1024)).with_context(|| {
            format!("{METRICS_PORT} is {text:?}: write a port from 1024 to 65535")
        })?,
    };
    let spec = &pod["spec"];
    let mut containers = items(&spec["initContainers"])
        .iter()
        .chain(items(&spec["containers"]));
    ensure!(
        !containers.any(|container| has(&container["ports"], "containerPort", &port.into())),
        "the pod uses port {port}, which the sidecar needs: give it another with the annotation {METRICS_PORT}"
    );
    Ok(port)
}

fn add_sidecar(plan: &Plan, pod: &mut Value) -> Result<()> {
    let (port, chosen) = (metrics_port(pod)?, annotation(pod, DATA_VOLUME));
    let is_there = |name: &Value| has(&pod["spec"]["volumes"], "name", name);
    if let Some(name) = chosen {
        ensure!(
            is_there(&name.into()),
            "{DATA_VOLUME} is {name:?}, and the pod has no such volume: name one of spec.volumes"
        );
    }
    // The containers after it start when the tables are in step, however long that takes.
    let patience = json!({"periodSeconds": 1, "failureThreshold": i32::MAX});
    let (sidecar, mut volumes) = Container::new(plan, NAME, chosen.unwrap_or(OWN_DATA_VOLUME))
        .serving(port)
        .probe("startupProbe", port, "/readyz", patience)
        .under("sidecar")
        // This makes an init container a sidecar, which is stopped after the application.
        .with(json!({"restartPolicy": "Always"}))
        .finish();
    if chosen.is_none() {
        volumes.push(json!({"name": OWN_DATA_VOLUME, "emptyDir": {}}));
    }
    for name in volumes.iter().map(|volume| &volume["name"]) {
        ensure!(
            !is_there(name),
            "the pod has a volume {name}, and the sidecar needs that name: rename it"
        );
    }
    let spec = &mut pod["spec"];
    items_mut(&mut spec["volumes"]).extend(volumes);
    items_mut(&mut spec["initContainers"]).insert(0, sidecar);
    if let Some(secret) = &plan.cluster.spec.image_pull_secret {
        if !has(&spec["imagePullSecrets"], "name", &json!(secret)) {
            items_mut(&mut spec["imagePullSecrets"]).push(json!({"name": secret}));
        }
    }
    Ok(())
}

fn connect(container: &mut Value) -> Result<()> {
    let (name, mut mount) = (container["name"].clone(), mount_socket());
    let variable = json!({"name": "ATOMIK_SOCKET", "value": SOCKET});
    let is_rival = |other: &Value| other["name"] == variable["name"] && other["value"] != SOCKET;
    ensure!(
        !items(&container["env"]).iter().any(is_rival),
        "container {name} has an ATOMIK_SOCKET of its own: remove that, as the sidecar's is {SOCKET}"
    );
    if !has(&container["env"], "name", &variable["name"]) {
        // First, so that the other variables can refer to it.
        items_mut(&mut container["env"]).insert(0, variable);
    }
    let path = mount["mountPath"].clone();
    let mounts = items_mut(&mut container["volumeMounts"]);
    match mounts.iter().find(|other| other["mountPath"] == path) {
        Some(other) => ensure!(
            other["name"] == SOCKET_VOLUME,
            "container {name} has a volume at {path}, where the sidecar's socket goes: move it"
        ),
        None => {
            mount["readOnly"] = true.into();
            mounts.push(mount);
        }
    }
    Ok(())
}

/// A pod may come again, with containers that another webhook has added, or as a copy of a running one.
pub fn inject(plan: &Plan, pod: &mut Value) -> Result<()> {
    if !has(&pod["spec"]["initContainers"], "name", &NAME.into()) {
        add_sidecar(plan, pod)?;
    }
    for list in ["initContainers", "containers"] {
        items_mut(&mut pod["spec"][list])
            .iter_mut()
            .try_for_each(connect)?;
    }
    // The network policy of NATS and the Service for metrics go by these.
    let labels = &mut pod["metadata"]["labels"];
    (labels[CLUSTER], labels[ROLE]) = (plan.name.as_str().into(), "sidecar".into());
    Ok(())
}
