//! The daemons, what leads clients to them, and the Jobs that empty the volumes of removed ones.

use super::{
    checksum,
    container::{Container, METRICS_PORT_NAME},
    Plan, CHECKSUM, CLUSTER,
};
use crate::{owned::Kind, passwords::Passwords, resource::ObjectName};
use kube::ResourceExt;
use serde_json::{json, Value};

pub const DAEMON: &str = "daemon";
pub const DRAIN: &str = "drain";
const PORT: u16 = 6379;
const VOLUME: &str = "data";

impl Plan<'_> {
    fn password_name(&self) -> ObjectName {
        ObjectName(format!("{}-password", self.name))
    }

    fn pods_service(&self) -> String {
        format!("{}-pods", self.name)
    }

    pub fn password_secret(&self, passwords: &Passwords) -> Value {
        let password = passwords.derive(&["clients", &self.cluster.uid().unwrap_or_default()]);
        let body = json!({"stringData": {"password": password}});
        self.object(&self.password_name().0, DAEMON, body)
    }

    pub fn daemons(&self) -> Value {
        let spec = &self.cluster.spec;
        let port = spec.metrics.port;
        let ready = json!({"periodSeconds": 2, "failureThreshold": 3});
        let (container, volumes) = Container::new(self, "atomikd", VOLUME)
            .serving(port)
            .probe("readinessProbe", port, "/readyz", ready)
            .listening(PORT, &self.password_name())
            // The Service takes a moment to stop sending new clients here.
            .with(json!({"lifecycle": {"preStop": {"sleep": {"seconds": 2}}}}))
            .finish();
        let pod = json!({"containers": [container], "volumes": volumes});
        let set = json!({
            "replicas": spec.replicas,
            "serviceName": self.pods_service(),
            "template": self.template(DAEMON, pod),
        });
        self.stateful_set(&self.name, DAEMON, VOLUME, set)
    }

    pub fn around_daemons(&self) -> Vec<(Kind, Value)> {
        let clients = json!({"spec": {
            "selector": self.pods(DAEMON),
            "ports": [{"name": "redis", "port": PORT, "targetPort": "redis"}],
            // Each daemon knows only the ids of its own writes, so a retry must reach the same one.
            "sessionAffinity": "ClientIP",
        }});
        let metrics = &self.cluster.spec.metrics;
        let ports = metrics.enabled.then(|| {
            [json!({"name": "metrics", "port": metrics.port, "targetPort": METRICS_PORT_NAME})]
        });
        // This selects the sidecars too, so that they are scraped.
        let all = json!({CLUSTER: self.name});
        let pods = self.headless_service(&self.pods_service(), DAEMON, all, json!(ports));
        vec![
            (Kind::Service, self.object(&self.name, DAEMON, clients)),
            (Kind::Service, pods),
            (Kind::Budget, self.disruption_budget(&self.name, DAEMON)),
        ]
    }

    /// The Job that hands NATS the writes on a daemon's volume. `None` if that daemon is to run.
    pub fn drain(&self, claim: &str) -> Option<Value> {
        let ordinal = claim.strip_prefix(&format!("{VOLUME}-{}-", self.name))?;
        if ordinal.parse::<u32>().ok()? < self.cluster.spec.replicas {
            return None;
        }
        let (container, mut volumes) = Container::new(self, DRAIN, VOLUME).under(DRAIN).finish();
        volumes.push(json!({"name": VOLUME, "persistentVolumeClaim": {"claimName": claim}}));
        let pod =
            json!({"restartPolicy": "OnFailure", "containers": [container], "volumes": volumes});
        let template = self.template(DRAIN, pod);
        let job = json!({
            "metadata": {"annotations": {CHECKSUM: checksum(&template.to_string())}},
            "spec": {"backoffLimit": i32::MAX, "template": template},
        });
        Some(self.object(&format!("{}-drain-{ordinal}", self.name), DRAIN, job))
    }
}
