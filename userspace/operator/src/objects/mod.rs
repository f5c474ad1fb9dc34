//! The objects that a cluster consists of, as the JSON that is sent. Nothing here talks to Kubernetes.

pub mod container;
pub mod daemons;
pub mod nats;

use crate::{passwords, resource::AtomikCluster};
use kube::{Resource, ResourceExt};
use ring::digest;
use serde_json::{json, Value};

/// A label on every object and pod of a cluster, and the annotation that asks for a sidecar.
pub const CLUSTER: &str = "atomik.tech/cluster";
pub const ROLE: &str = "atomik.tech/role";
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub const OPERATOR: &str = "atomik-operator";
/// An annotation with the hash of what an object was made from.
pub const CHECKSUM: &str = "atomik.tech/checksum";
/// The image's user and group.
const USER: u32 = 65532;

#[derive(Clone, clap::Args)]
pub struct Images {
    /// The image of the daemons and sidecars, unless a resource names another
    #[arg(long = "image", value_name = "IMAGE")]
    atomik: String,
    /// The image of the NATS servers
    #[arg(long = "nats-image", value_name = "IMAGE")]
    nats: String,
}

/// Builds the objects of one cluster.
pub struct Plan<'a> {
    pub cluster: &'a AtomikCluster,
    pub name: String,
    pub namespace: String,
    images: &'a Images,
}

/// Merges as a JSON merge patch does, so a null in `more` adds nothing.
fn with(mut value: Value, more: Value) -> Value {
    json_patch::merge(&mut value, &more);
    value
}

fn checksum(text: &str) -> String {
    passwords::hex(&digest::digest(&digest::SHA256, text.as_bytes()).as_ref()[..16])
}

/// What the restricted security standard asks of a container, and a root that is read-only.
fn confinement() -> Value {
    json!({
        "runAsNonRoot": true,
        "runAsUser": USER,
        "runAsGroup": USER,
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}

fn from_secret(variable: &str, secret: &str, key: &str) -> Value {
    json!({"name": variable, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}})
}

impl<'a> Plan<'a> {
    pub fn new(cluster: &'a AtomikCluster, images: &'a Images) -> Self {
        Self {
            name: cluster.name_any(),
            namespace: cluster.namespace().unwrap_or_default(),
            cluster,
            images,
        }
    }

    /// The text form of the selector of the pods with this role.
    pub fn selector(&self, role: &str) -> String {
        format!("{CLUSTER}={},{ROLE}={role}", self.name)
    }

    fn image(&self) -> &str {
        self.cluster
            .spec
            .image
            .as_ref()
            .unwrap_or(&self.images.atomik)
    }

    fn pods(&self, role: &str) -> Value {
        json!({CLUSTER: self.name, ROLE: role})
    }

    fn labels(&self, role: &str) -> Value {
        let common = json!({
            "app.kubernetes.io/name": "atomik",
            "app.kubernetes.io/instance": self.name,
            MANAGED_BY: OPERATOR,
        });
        with(self.pods(role), common)
    }

    /// `body` with the metadata that makes it this cluster's.
    fn object(&self, name: &str, role: &str, body: Value) -> Value {
        let owner = json!({
            "apiVersion": AtomikCluster::api_version(&()),
            "kind": AtomikCluster::kind(&()),
            "name": self.name,
            "uid": self.cluster.uid(),
            "controller": true,
        });
        let metadata = json!({
            "name": name,
            "namespace": self.namespace,
            "labels": self.labels(role),
            "ownerReferences": [owner],
        });
        with(json!({"metadata": metadata}), body)
    }

    /// A pod's template, with `spec` added to what all have.
    fn template(&self, role: &str, spec: Value) -> Value {
        let pull = self.cluster.spec.image_pull_secret.as_ref();
        let common = json!({
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": 60,
            "imagePullSecrets": pull.map(|name| [json!({"name": name})]),
            "securityContext": {"fsGroup": USER, "fsGroupChangePolicy": "OnRootMismatch"},
        });
        json!({"metadata": {"labels": self.labels(role)}, "spec": with(common, spec)})
    }

    /// A StatefulSet whose pods each get a `volume`, which outlives them and the cluster.
    fn stateful_set(&self, name: &str, role: &str, volume: &str, spec: Value) -> Value {
        let storage = &self.cluster.spec.storage;
        let claim = json!({
            "accessModes": ["ReadWriteOnce"],
            "storageClassName": storage.storage_class_name,
            "resources": {"requests": {"storage": storage.size}},
        });
        let selector = json!({"matchLabels": self.pods(role)});
        let common = json!({
            // No pod is ready before a quorum of NATS is up, so none may wait for another.
            "podManagementPolicy": "Parallel",
            "selector": selector,
            "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
            "volumeClaimTemplates": [with(json!({"metadata": {"name": volume}}), json!({"spec": claim}))],
            "template": {"spec": {"affinity": {"podAntiAffinity": {
                "preferredDuringSchedulingIgnoredDuringExecution": [{
                    "weight": 100,
                    "podAffinityTerm": {"topologyKey": "kubernetes.io/hostname", "labelSelector": selector},
                }],
            }}}},
        });
        self.object(name, role, json!({"spec": with(common, spec)}))
    }

    fn disruption_budget(&self, name: &str, role: &str) -> Value {
        let spec = json!({
            "maxUnavailable": 1,
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
            "selector": {"matchLabels": self.pods(role)},
        });
        self.object(name, role, json!({"spec": spec}))
    }

    /// A Service that gives each of these pods a name in DNS, whether it is ready or not.
    fn headless_service(&self, name: &str, role: &str, pods: Value, ports: Value) -> Value {
        let spec = json!({
            "clusterIP": "None",
            "publishNotReadyAddresses": true,
            "selector": pods,
            "ports": ports,
        });
        self.object(name, role, json!({"spec": spec}))
    }
}
