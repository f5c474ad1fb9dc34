//! The container that runs atomikd, as a daemon, a sidecar or a drain.

use super::{confinement, from_secret, with, Plan};
use crate::resource::ObjectName;
use serde_json::{json, Value};

pub const SOCKET: &str = "/run/atomik/socket";
pub const SOCKET_VOLUME: &str = "atomik-socket";
pub const METRICS_PORT_NAME: &str = "atomik-metrics";

pub fn mount_socket() -> Value {
    json!({"name": SOCKET_VOLUME, "mountPath": "/run/atomik"})
}

/// A container, and the volumes that it needs in its pod.
pub struct Container<'a> {
    plan: &'a Plan<'a>,
    fields: Value,
    args: Vec<String>,
    env: Vec<Value>,
    ports: Vec<Value>,
    mounts: Vec<Value>,
    volumes: Vec<Value>,
}

impl<'a> Container<'a> {
    /// A daemon that is joined to the cluster's NATS, and keeps its tables on the volume `data`.
    pub fn new(plan: &'a Plan<'a>, name: &str, data: &str) -> Self {
        let spec = &plan.cluster.spec;
        let mut this = Self {
            plan,
            fields: json!({
                "name": name,
                "image": plan.image(),
                "resources": spec.resources,
                "securityContext": confinement(),
                "terminationMessagePolicy": "FallbackToLogsOnError",
            }),
            args: vec!["--data=/data/atomik".into()],
            env: vec![json!({"name": "ATOMIK_SOCKET", "value": SOCKET})],
            ports: Vec::new(),
            mounts: vec![mount_socket(), json!({"name": data, "mountPath": "/data"})],
            volumes: vec![json!({"name": SOCKET_VOLUME, "emptyDir": {}})],
        };
        this.join_nats();
        this
    }

    fn join_nats(&mut self) {
        let Some(nats) = &self.plan.cluster.spec.nats else {
            return self.env.extend(self.plan.nats_environment());
        };
        self.env.push(match &nats.url_secret {
            Some(secret) => from_secret("ATOMIK_NATS", &secret.0, "url"),
            None => json!({"name": "ATOMIK_NATS", "value": nats.url}),
        });
        if let Some(secret) = &nats.credentials_secret {
            self.secret_files("nats-creds", secret, &[("nats-creds", "creds")]);
        }
        if let Some(secret) = &nats.ca_secret {
            self.secret_files("nats-ca", secret, &[("nats-ca", "ca.crt")]);
        }
        if let Some(domain) = &nats.domain {
            self.option("nats-domain", domain);
        }
    }

    /// One word, so that a value that starts with a dash stays a value.
    fn option(&mut self, name: &str, value: impl std::fmt::Display) {
        self.args.push(format!("--{name}={value}"));
    }

    /// Mounts a Secret, and gives each of these options the file of its key.
    fn secret_files(&mut self, folder: &str, secret: &ObjectName, options: &[(&str, &str)]) {
        let (volume, path) = (format!("atomik-{folder}"), format!("/etc/atomik/{folder}"));
        let mut items = Vec::new();
        for (option, key) in options {
            self.option(option, format_args!("{path}/{key}"));
            items.push(json!({"key": key, "path": key}));
        }
        let source = json!({"secretName": secret, "items": items});
        self.volumes.push(json!({"name": volume, "secret": source}));
        self.mounts
            .push(json!({"name": volume, "mountPath": path, "readOnly": true}));
    }

    /// Gives it the cluster's tables and settings, and its metrics and probes on this port.
    pub fn serving(mut self, metrics_port: u16) -> Self {
        let spec = &self.plan.cluster.spec;
        self.option("banks", spec.banks);
        self.option("convergence", &spec.convergence.mode);
        self.option("flush-interval", &spec.convergence.interval);
        for table in &spec.tables {
            self.option("table", format_args!("{}={}", table.name, table.contexts));
        }
        let mut host = "127.0.0.1";
        if spec.metrics.enabled {
            host = "0.0.0.0";
            self.ports
                .push(json!({"name": METRICS_PORT_NAME, "containerPort": metrics_port}));
        }
        self.option("metrics", format_args!("{host}:{metrics_port}"));
        let timing = json!({"periodSeconds": 10, "failureThreshold": 6});
        self.probe("livenessProbe", metrics_port, "/healthz", timing)
    }

    pub fn probe(self, kind: &str, port: u16, path: &str, timing: Value) -> Self {
        // The kubelet cannot reach a pod's loopback.
        let action = match self.plan.cluster.spec.metrics.enabled {
            true => json!({"httpGet": {"port": port, "path": path}}),
            false => {
                json!({"exec": {"command": ["atomik-operator", "probe", port.to_string(), path]}})
            }
        };
        let probe = with(with(action, timing), json!({"timeoutSeconds": 5}));
        self.with(json!({kind: probe}))
    }

    /// Takes clients with this Secret's password on a TCP port.
    pub fn listening(mut self, port: u16, password: &ObjectName) -> Self {
        self.option("listen", format_args!("0.0.0.0:{port}"));
        self.ports
            .push(json!({"name": "redis", "containerPort": port}));
        self.secret_files("password", password, &[("password-file", "password")]);
        if let Some(secret) = &self.plan.cluster.spec.tls_secret {
            let files = [("tls-cert", "tls.crt"), ("tls-key", "tls.key")];
            self.secret_files("tls", secret, &files);
        }
        self
    }

    /// Runs it under this command of the operator's, in place of the image's entry point.
    pub fn under(self, command: &str) -> Self {
        self.with(json!({"command": ["atomik-operator", command, "--"]}))
    }

    pub fn with(mut self, fields: Value) -> Self {
        self.fields = with(self.fields, fields);
        self
    }

    /// The container, and its volumes other than the one for data.
    pub fn finish(self) -> (Value, Vec<Value>) {
        let lists = json!({
            "args": self.args,
            "env": self.env,
            "ports": self.ports,
            "volumeMounts": self.mounts,
        });
        (with(self.fields, lists), self.volumes)
    }
}
