{{- /* A template, and not under crds/, so that an upgrade brings it up to date. */}}
{{- $crd := .Files.Get "files/crd.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "labels" (include "atomik.labels" . | fromYaml) }}
{{- if .Values.crd.keep }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{- end }}
{{ toJson $crd }}
