{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "atomik.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels:
      app.kubernetes.io/managed-by: atomik-operator
      atomik.tech/role: daemon
  endpoints:
    - port: metrics
      interval: {{ .Values.serviceMonitor.interval | quote }}
{{- end }}
{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "atomik.metadata" (dict "root" . "labels" .Values.alerts.labels) }}
spec: {{- .Files.Get "files/atomik-alerts.yml" | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "atomik.metadata" (dict "root" . "labels" .Values.dashboard.labels) }}
data:
  atomik.json: {{ .Files.Get "files/atomik-dashboard.json" | toJson }}
{{- end }}
