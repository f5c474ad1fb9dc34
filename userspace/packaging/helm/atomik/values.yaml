# The image of the operator, the daemons and the sidecars. `make image` builds it.
image:
  repository: atomik
  # By default, the chart's appVersion.
  tag: ""
  # A Secret in the release's namespace, for the operator's own pod.
  pullSecret: ""

# The image of the NATS servers that the operator runs: 2.10 or later.
natsImage: nats:2.10

# For the operator's pod.
resources:
  requests: {cpu: 10m, memory: 32Mi}
  limits: {memory: 256Mi}
nodeSelector: {}
tolerations: []

crd:
  # Leave the CRD when the chart is uninstalled. Deleting it deletes every AtomikCluster.
  keep: true

# This and the next need the Prometheus Operator. Its Prometheus picks them by their labels.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
alerts:
  enabled: false
  labels: {}

# A ConfigMap, which Grafana's sidecar picks by its labels.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
