apiVersion: atomik.tech/v1alpha1
kind: AtomikCluster
metadata: {name: production}
spec:
  replicas: 3
  banks: 16
  convergence: {mode: eventual, interval: 100ms}
  metrics: {enabled: true, port: 9090}
  resources:
    limits: {cpu: "500m", memory: "128Mi"}
