{{- /* The Secret, the operator and the webhook share one certificate, so they are in one file. */}}
{{- $name := include "atomik.name" . }}
{{- $secret := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
{{- if not (hasKey $secret "seed") }}
{{- $_ := set $secret "seed" (randAlphaNum 48 | b64enc) }}
{{- end }}
{{- if not (and (hasKey $secret "ca.crt") (hasKey $secret "tls.crt") (hasKey $secret "tls.key")) }}
{{- $ca := genCA "atomik-operator" 36500 }}
{{- $cert := genSignedCert "atomik-operator" nil (list (printf "%s.%s.svc" $name .Release.Namespace)) 36500 $ca }}
{{- $secret = merge (dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $cert.Cert) "tls.key" (b64enc $cert.Key)) $secret }}
{{- end }}
apiVersion: v1
kind: Secret
{{ include "atomik.metadata" (dict "root" .) }}
data: {{- toYaml $secret | nindent 2 }}
---
apiVersion: apps/v1
kind: Deployment
{{ include "atomik.metadata" (dict "root" .) }}
spec:
  # Two versions at once would undo each other's work.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "atomik.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "atomik.labels" . | nindent 8 }}
      annotations:
        atomik.tech/checksum: {{ get $secret "tls.crt" | sha256sum | quote }}
    spec:
      serviceAccountName: {{ $name | quote }}
      enableServiceLinks: false
      {{- with .Values.image.pullSecret }}
      imagePullSecrets: [{name: {{ quote . }}}]
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{ toJson . }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{ toJson . }}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "atomik.image" . | quote }}
          command: [atomik-operator, run]
          args:
            - --secrets=/etc/atomik
            - {{ printf "--image=%s" (include "atomik.image" .) | quote }}
            - {{ printf "--nats-image=%s" .Values.natsImage | quote }}
          ports: [{name: webhook, containerPort: 8443}]
          readinessProbe:
            httpGet: {scheme: HTTPS, port: 8443, path: /healthz}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {scheme: HTTPS, port: 8443, path: /healthz}
            failureThreshold: 6
            timeoutSeconds: 5
          resources: {{ .Values.resources | default dict | toJson }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts: [{name: secrets, mountPath: /etc/atomik, readOnly: true}]
      volumes: [{name: secrets, secret: {secretName: {{ $name | quote }}}}]
---
apiVersion: v1
kind: Service
{{ include "atomik.metadata" (dict "root" .) }}
spec:
  selector: {{- include "atomik.selector" . | nindent 4 }}
  ports: [{name: webhook, port: 443, targetPort: webhook}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
{{ include "atomik.metadata" (dict "root" . "global" true) }}
webhooks:
  - name: sidecar.atomik.tech
    admissionReviewVersions: [v1]
    sideEffects: None
    reinvocationPolicy: IfNeeded
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE], scope: Namespaced}
    # The API server checks this itself, so no other pod depends on the operator.
    matchConditions:
      - name: annotated
        expression: has(object.metadata.annotations) && 'atomik.tech/cluster' in object.metadata.annotations
    # A pod that asks for a sidecar must not start without one.
    failurePolicy: Fail
    clientConfig:
      caBundle: {{ get $secret "ca.crt" | quote }}
      service:
        name: {{ $name | quote }}
        namespace: {{ .Release.Namespace | quote }}
        path: /inject
