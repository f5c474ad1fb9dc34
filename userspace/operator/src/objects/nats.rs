//! The three NATS servers of a cluster that names no others.

use super::{checksum, confinement, from_secret, with, Plan, CHECKSUM, CLUSTER};
use crate::{owned::Kind, passwords::Passwords};
use serde_json::{json, Value};

pub const SERVERS: i64 = 3;
const NATS: &str = "nats";
const CLIENTS: u16 = 4222;
const ROUTES: u16 = 6222;
const MONITOR: u16 = 8222;
const PROBER: &str = "/tools/atomik-operator";

/// NATS fills in each `$NAME` from the environment.
fn configuration() -> String {
    format!(
        r#"port: {CLIENTS}
http_port: {MONITOR}
authorization {{
  user: atomik
  password: $CLIENT_PASSWORD
  timeout: 10
}}
jetstream {{
  store_dir: "/data"
  # What NATS has acknowledged must outlast a power cut: a sidecar keeps no copy.
  sync_interval: always
}}
cluster {{
  name: atomik
  port: {ROUTES}
  no_advertise: true
  authorization {{
    user: route
    password: $ROUTE_PASSWORD
    timeout: 10
  }}
  routes: [
    $ROUTE_0
    $ROUTE_1
    $ROUTE_2
  ]
}}
"#
    )
}

impl Plan<'_> {
    fn nats_name(&self) -> String {
        format!("{}-nats", self.name)
    }

    /// Each server's URL. Kubernetes fills in `$(variable)`.
    fn nats_urls(&self, user: &str, variable: &str, port: u16) -> Vec<String> {
        let (name, namespace) = (self.nats_name(), &self.namespace);
        let url =
            |n| format!("nats://{user}:$({variable})@{name}-{n}.{name}.{namespace}.svc:{port}");
        (0..SERVERS).map(url).collect()
    }

    /// What leads a daemon to these servers.
    pub(super) fn nats_environment(&self) -> [Value; 2] {
        let urls = self.nats_urls("atomik", "NATS_PASSWORD", CLIENTS);
        [
            from_secret("NATS_PASSWORD", &self.nats_name(), "client"),
            json!({"name": "ATOMIK_NATS", "value": urls.join(",")}),
        ]
    }

    /// They go by the cluster's name, so sidecars keep their way in if it is deleted and made again.
    pub fn nats_secret(&self, passwords: &Passwords) -> Value {
        let derive = |whose| passwords.derive(&[NATS, whose, &self.namespace, &self.name]);
        let body = json!({"stringData": {"client": derive("client"), "route": derive("route")}});
        self.object(&self.nats_name(), NATS, body)
    }

    pub fn nats(&self) -> Value {
        let name = self.nats_name();
        let mut env = vec![
            json!({"name": "POD", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}),
            from_secret("CLIENT_PASSWORD", &name, "client"),
            from_secret("ROUTE_PASSWORD", &name, "route"),
        ];
        for (n, url) in (0..).zip(self.nats_urls("route", "ROUTE_PASSWORD", ROUTES)) {
            env.push(json!({"name": format!("ROUTE_{n}"), "value": format!("\"{url}\"")}));
        }
        // Now and then a new JetStream cluster leaves one server out for good, and then has no room
        // for three replicas. Its own health check passes, so the probes also count the members.
        let probe = |path: &str, period: u32, failures: u32| {
            let (port, members) = (MONITOR.to_string(), format!("--members={SERVERS}"));
            json!({
                "exec": {"command": [PROBER, "probe", port, path, members]},
                "periodSeconds": period,
                "failureThreshold": failures,
                "timeoutSeconds": 5,
            })
        };
        let (alive, tools) = (
            "/healthz?js-enabled-only=true",
            json!({"name": "tools", "mountPath": "/tools"}),
        );
        let resources = json!({"requests": {"cpu": "50m", "memory": "64Mi"}});
        let copy = json!({
            "name": "tools",
            "image": self.image(),
            "command": ["atomik-operator", "copy", PROBER],
            "resources": resources,
            "securityContext": confinement(),
            "volumeMounts": [tools],
        });
        let container = json!({
            "name": NATS,
            "image": self.images.nats,
            "args": ["--config=/etc/atomik/nats.conf", "--name=$(POD)"],
            "env": env,
            "ports": [
                {"name": "clients", "containerPort": CLIENTS},
                {"name": "routes", "containerPort": ROUTES},
            ],
            "resources": resources,
            "securityContext": confinement(),
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "startupProbe": {"httpGet": {"port": MONITOR, "path": alive}, "periodSeconds": 2, "failureThreshold": 900},
            "livenessProbe": probe(alive, 10, 4),
            // Ready means that its streams are current, so a rolling update keeps their quorum.
            "readinessProbe": probe("/healthz", 5, 2),
            "volumeMounts": [
                {"name": "jetstream", "mountPath": "/data"},
                {"name": "config", "mountPath": "/etc/atomik", "readOnly": true},
                tools,
            ],
        });
        let pod = json!({
            "initContainers": [copy],
            "containers": [container],
            "volumes": [{"name": "config", "configMap": {"name": name}}, {"name": "tools", "emptyDir": {}}],
        });
        let restart = json!({"metadata": {"annotations": {CHECKSUM: checksum(&configuration())}}});
        let set = json!({
            "replicas": SERVERS,
            "serviceName": name,
            "template": with(self.template(NATS, pod), restart),
        });
        self.stateful_set(&name, NATS, "jetstream", set)
    }

    pub fn around_nats(&self) -> Vec<(Kind, Value)> {
        let name = self.nats_name();
        let admit = |port: u16, pods: Value| json!({"ports": [{"port": port}], "from": [{"podSelector": {"matchLabels": pods}}]});
        let policy = json!({"spec": {
            "podSelector": {"matchLabels": self.pods(NATS)},
            "policyTypes": ["Ingress"],
            "ingress": [admit(CLIENTS, json!({CLUSTER: self.name})), admit(ROUTES, self.pods(NATS))],
        }});
        let file = json!({"data": {"nats.conf": configuration()}});
        let ports =
            json!([{"name": "clients", "port": CLIENTS}, {"name": "routes", "port": ROUTES}]);
        let service = self.headless_service(&name, NATS, self.pods(NATS), ports);
        vec![
            (Kind::NetworkPolicy, self.object(&name, NATS, policy)),
            (Kind::ConfigMap, self.object(&name, NATS, file)),
            (Kind::Service, service),
            (Kind::Budget, self.disruption_budget(&name, NATS)),
        ]
    }
}
