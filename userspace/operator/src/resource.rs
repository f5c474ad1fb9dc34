//! The `AtomikCluster` resource. The API server enforces its rules, so the operator sees no bad value.

use kube::CustomResource;
use schemars::{json_schema, JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::{json, Value};
use std::borrow::Cow;

/// The longest name that leaves room for the suffixes of the cluster's objects and their pods.
pub const LONGEST_NAME: usize = 40;

fn name_rule() -> kube::core::Rule {
    let rule = format!(
        "size(self.metadata.name) <= {LONGEST_NAME} && self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')"
    );
    let message = format!(
        "the name must be at most {LONGEST_NAME} lower-case letters, digits and dashes, and start with a letter"
    );
    kube::core::Rule::new(rule).message(message.as_str())
}

/// Daemons that hold the same tables.
#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "atomik.tech",
    version = "v1alpha1",
    kind = "AtomikCluster",
    doc = "A set of atomik daemons that hold the same tables.",
    namespaced,
    status = "Status",
    validation = name_rule(),
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn = r#"{"name": "Replicas", "type": "integer", "jsonPath": ".spec.replicas"}"#,
    printcolumn = r#"{"name": "Ready", "type": "integer", "jsonPath": ".status.readyReplicas"}"#,
    printcolumn = r#"{"name": "State", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].reason"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.nats) == has(oldSelf.nats)",
    "message": "nats cannot be added or removed, as the old NATS holds the writes: create another cluster",
}]))]
pub struct Spec {
    /// How many daemons to run.
    #[schemars(range(min = 0, max = 1000))]
    pub replicas: u32,
    /// The worker threads of each daemon.
    #[schemars(range(min = 1, max = 64))]
    pub banks: u32,
    pub convergence: Convergence,
    pub metrics: Metrics,
    pub resources: Resources,
    /// Each daemon creates these tables, replicated. Taking one off the list does not remove it.
    #[schemars(length(max = 256), extend(
        "x-kubernetes-list-type" = "map",
        "x-kubernetes-list-map-keys" = ["name"],
        "x-kubernetes-validations" = [{
            "rule": "self.map(table, table.contexts).sum() <= 16777216",
            "message": "a daemon holds at most 16777216 contexts in all its tables",
        }],
    ))]
    pub tables: Vec<Table>,
    pub storage: Storage,
    /// A NATS with JetStream to use. Without this, the operator runs three servers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nats: Option<Nats>,
    /// A Secret with tls.crt and tls.key, with which the daemons' port speaks TLS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls_secret: Option<ObjectName>,
    /// The daemons' image. By default it is the operator's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512), pattern(r"^\S+$"))]
    pub image: Option<String>,
    /// A Secret with the credentials for pulling the images.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_pull_secret: Option<ObjectName>,
}

impl Default for Spec {
    fn default() -> Self {
        Self {
            replicas: 3,
            banks: 1,
            convergence: Convergence::default(),
            metrics: Metrics::default(),
            resources: Resources::default(),
            tables: Vec::new(),
            storage: Storage::default(),
            nats: None,
            tls_secret: None,
            image: None,
            image_pull_secret: None,
        }
    }
}

/// How writes reach the other daemons.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Convergence {
    /// With `strong`, a write returns when NATS has stored it.
    #[schemars(extend("enum" = ["eventual", "strong"]))]
    pub mode: String,
    /// The least time between two flushes of a table's changes to NATS.
    #[schemars(length(max = 32), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[0-9]{1,5}(ms|s)$') && duration(self) <= duration('10s')",
        "message": "write a whole number of ms or s, up to 10s, as in 100ms",
    }]))]
    pub interval: String,
}

impl Default for Convergence {
    fn default() -> Self {
        Self {
            mode: "eventual".into(),
            interval: "10ms".into(),
        }
    }
}

/// The page for Prometheus.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Metrics {
    /// If false, the page can be reached only from inside each pod.
    pub enabled: bool,
    /// The port of the page and of the probes.
    #[schemars(range(min = 1024, max = 65535), extend("x-kubernetes-validations" = [{
        "rule": "self != 6379",
        "message": "clients connect to port 6379: choose another",
    }]))]
    pub port: u16,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            enabled: true,
            port: 9090,
        }
    }
}

/// What each daemon and sidecar may use.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [
    within_limit("cpu"),
    within_limit("memory"),
    {
        "rule": "!has(self.limits) || !has(self.limits.memory) || !quantity(string(self.limits.memory)).isLessThan(quantity('32Mi'))",
        "message": "a daemon needs a memory limit of 32Mi or more",
    },
]))]
pub struct Resources {
    #[serde(skip_serializing_if = "Option::is_none")]
    limits: Option<Amounts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    requests: Option<Amounts>,
}

fn within_limit(what: &str) -> Value {
    let (request, limit) = (
        format!("self.requests.{what}"),
        format!("self.limits.{what}"),
    );
    json!({
        "rule": format!(
            "!has(self.requests) || !has(self.limits) || !has({request}) || !has({limit}) || \
             !quantity(string({request})).isGreaterThan(quantity(string({limit})))"
        ),
        "message": format!("the request for {what} must not be above its limit"),
    })
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
struct Amounts {
    #[serde(skip_serializing_if = "Option::is_none")]
    cpu: Option<Quantity>,
    #[serde(skip_serializing_if = "Option::is_none")]
    memory: Option<Quantity>,
}

/// A number or a text, which is passed on as it is.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Quantity(Value);

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "x-kubernetes-validations": [{
                "rule": "type(self) == int ? self >= 0 : self.matches('^[0-9]+([.][0-9]+)?([mkMGT]|[KMGT]i)?$')",
                "message": "write a quantity, as in 500m, 2 or 128Mi",
            }],
        })
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Table {
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = [
        {
            "rule": "self.matches('^[A-Za-z0-9._-]+$')",
            "message": "a table's name is 1 to 63 letters, digits, dots, underscores and dashes",
        },
        {
            "rule": "!self.startsWith('unsent-v1-')",
            "message": "replication uses the names that start with unsent-v1-: choose another",
        },
    ]))]
    pub name: String,
    #[serde(default = "default_contexts")]
    #[schemars(range(min = 1, max = 1_048_576), extend("x-kubernetes-validations" = [{
        "rule": "self == oldSelf",
        "message": "a table's size cannot change: add a table with another name",
    }]))]
    pub contexts: u32,
}

fn default_contexts() -> u32 {
    256
}

/// The volume of each daemon and of each NATS server.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "self == oldSelf",
        "message": "storage cannot change: to get more room, raise the request of each PersistentVolumeClaim",
    },
    {
        "rule": "!quantity(string(self.size)).isLessThan(quantity('64Mi'))",
        "message": "the size must be 64Mi or more",
    },
]))]
pub struct Storage {
    pub size: Quantity,
    /// By default, the default class.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<ObjectName>,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            size: Quantity("1Gi".into()),
            storage_class_name: None,
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.url) != has(self.urlSecret)",
    "message": "give either url or urlSecret",
}]))]
pub struct Nats {
    /// nats://HOST:PORT or tls://HOST:PORT, or several with commas between them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), extend("x-kubernetes-validations" = [{
        "rule": r"self.matches('^((nats|tls)://([A-Za-z0-9._-]+|\\[[0-9A-Fa-f:]+\\])(:[0-9]{1,5})?(,|$))+$') && !self.endsWith(',')",
        "message": "write nats://HOST:PORT or tls://HOST:PORT, with commas between several; a URL with a password goes in urlSecret",
    }]))]
    pub url: Option<String>,
    /// A Secret with the key `url`, for a URL that holds a password or a token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url_secret: Option<ObjectName>,
    /// A Secret with the key `creds`: a credentials file or an NKey seed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credentials_secret: Option<ObjectName>,
    /// A Secret with the key `ca.crt`: the certificates to trust.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_secret: Option<ObjectName>,
    /// The JetStream domain that holds the streams.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[A-Za-z0-9_-]+$')",
        "message": "a domain is letters, digits, underscores and dashes",
    }]))]
    pub domain: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(transparent)]
pub struct ObjectName(
    #[schemars(length(max = 253), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')",
        "message": "write the name of an object: lower-case letters, digits, dots and dashes",
    }]))]
    pub String,
);

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Status {
    /// The generation of the resource that this status is about.
    pub observed_generation: i64,
    /// The daemons' pods that exist.
    pub replicas: i64,
    /// Those that are in step.
    pub ready_replicas: i64,
    /// Selects those pods.
    pub selector: String,
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    pub r#type: String,
    pub status: String,
    pub reason: String,
    pub message: String,
    pub observed_generation: i64,
    pub last_transition_time: String,
}
