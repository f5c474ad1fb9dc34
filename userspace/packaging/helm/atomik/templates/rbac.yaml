apiVersion: v1
kind: ServiceAccount
{{ include "atomik.metadata" (dict "root" .) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "atomik.metadata" (dict "root" . "global" true) }}
rules:
  - apiGroups: [atomik.tech]
    resources: [atomikclusters]
    verbs: [get, list, watch]
  - apiGroups: [atomik.tech]
    resources: [atomikclusters/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list]
  - apiGroups: [""]
    resources: [configmaps, services]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
{{ include "atomik.metadata" (dict "root" . "global" true) }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "atomik.name" . | quote }}
subjects:
  - kind: ServiceAccount
    name: {{ include "atomik.name" . | quote }}
    namespace: {{ .Release.Namespace | quote }}
