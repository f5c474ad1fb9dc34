{{/* The name of every object. It is also a Service's, so it starts with a letter and has no dot. */}}
{{- define "atomik.name" -}}
{{- $release := .Release.Name | replace "." "-" | trimPrefix "atomik-" -}}
{{- if has $release (list "atomik" "operator") -}}
atomik-operator
{{- else -}}
{{- printf "atomik-operator-%s" $release | trunc 63 | trimAll "-" -}}
{{- end -}}
{{- end -}}

{{- define "atomik.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end -}}

{{- define "atomik.selector" -}}
app.kubernetes.io/name: atomik-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "atomik.labels" -}}
{{ include "atomik.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service | quote }}
{{- end -}}

{{/* Takes `root`, and optionally more `labels`, and `global` for an object with no namespace. */}}
{{- define "atomik.metadata" -}}
metadata:
  name: {{ include "atomik.name" .root | quote }}
  {{- if not .global }}
  namespace: {{ .root.Release.Namespace | quote }}
  {{- end }}
  labels:
    {{- merge (include "atomik.labels" .root | fromYaml) (.labels | default dict) | toYaml | nindent 4 }}
{{- end -}}
