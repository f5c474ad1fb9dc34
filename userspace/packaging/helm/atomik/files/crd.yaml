# Written by `atomik-operator crd`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: atomikclusters.atomik.tech
spec:
  group: atomik.tech
  names:
    categories: []
    kind: AtomikCluster
    plural: atomikclusters
    shortNames: []
    singular: atomikcluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.readyReplicas
      name: Ready
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: State
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A set of atomik daemons that hold the same tables.
        properties:
          spec:
            description: Daemons that hold the same tables.
            properties:
              banks:
                default: 1
                description: The worker threads of each daemon.
                format: uint32
                maximum: 64.0
                minimum: 1.0
                type: integer
              convergence:
                default:
                  interval: 10ms
                  mode: eventual
                description: How writes reach the other daemons.
                properties:
                  interval:
                    default: 10ms
                    description: The least time between two flushes of a table's changes to NATS.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: write a whole number of ms or s, up to 10s, as in 100ms
                      rule: self.matches('^[0-9]{1,5}(ms|s)$') && duration(self) <= duration('10s')
                  mode:
                    default: eventual
                    description: With `strong`, a write returns when NATS has stored it.
                    enum:
                    - eventual
                    - strong
                    type: string
                type: object
              image:
                description: The daemons' image. By default it is the operator's own.
                maxLength: 512
                minLength: 1
                nullable: true
                pattern: ^\S+$
                type: string
              imagePullSecret:
                description: A Secret with the credentials for pulling the images.
                maxLength: 253
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: 'write the name of an object: lower-case letters, digits, dots and dashes'
                  rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
              metrics:
                default:
                  enabled: true
                  port: 9090
                description: The page for Prometheus.
                properties:
                  enabled:
                    default: true
                    description: If false, the page can be reached only from inside each pod.
                    type: boolean
                  port:
                    default: 9090
                    description: The port of the page and of the probes.
                    format: uint16
                    maximum: 65535.0
                    minimum: 1024.0
                    type: integer
                    x-kubernetes-validations:
                    - message: 'clients connect to port 6379: choose another'
                      rule: self != 6379
                type: object
              nats:
                description: A NATS with JetStream to use. Without this, the operator runs three servers.
                nullable: true
                properties:
                  caSecret:
                    description: 'A Secret with the key `ca.crt`: the certificates to trust.'
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: 'write the name of an object: lower-case letters, digits, dots and dashes'
                      rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                  credentialsSecret:
                    description: 'A Secret with the key `creds`: a credentials file or an NKey seed.'
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: 'write the name of an object: lower-case letters, digits, dots and dashes'
                      rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                  domain:
                    description: The JetStream domain that holds the streams.
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: a domain is letters, digits, underscores and dashes
                      rule: self.matches('^[A-Za-z0-9_-]+$')
                  url:
                    description: nats://HOST:PORT or tls://HOST:PORT, or several with commas between them.
                    maxLength: 2048
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write nats://HOST:PORT or tls://HOST:PORT, with commas between several; a URL with a password goes in urlSecret
                      rule: self.matches('^((nats|tls)://([A-Za-z0-9._-]+|\\[[0-9A-Fa-f:]+\\])(:[0-9]{1,5})?(,|$))+$') && !self.endsWith(',')
                  urlSecret:
                    description: A Secret with the key `url`, for a URL that holds a password or a token.
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: 'write the name of an object: lower-case letters, digits, dots and dashes'
                      rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                type: object
                x-kubernetes-validations:
                - message: give either url or urlSecret
                  rule: has(self.url) != has(self.urlSecret)
              replicas:
                default: 3
                description: How many daemons to run.
                format: uint32
                maximum: 1000.0
                minimum: 0.0
                type: integer
              resources:
                default: {}
                description: What each daemon and sidecar may use.
                properties:
                  limits:
                    nullable: true
                    properties:
                      cpu:
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity, as in 500m, 2 or 128Mi
                          rule: 'type(self) == int ? self >= 0 : self.matches(''^[0-9]+([.][0-9]+)?([mkMGT]|[KMGT]i)?$'')'
                      memory:
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity, as in 500m, 2 or 128Mi
                          rule: 'type(self) == int ? self >= 0 : self.matches(''^[0-9]+([.][0-9]+)?([mkMGT]|[KMGT]i)?$'')'
                    type: object
                  requests:
                    nullable: true
                    properties:
                      cpu:
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity, as in 500m, 2 or 128Mi
                          rule: 'type(self) == int ? self >= 0 : self.matches(''^[0-9]+([.][0-9]+)?([mkMGT]|[KMGT]i)?$'')'
                      memory:
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: write a quantity, as in 500m, 2 or 128Mi
                          rule: 'type(self) == int ? self >= 0 : self.matches(''^[0-9]+([.][0-9]+)?([mkMGT]|[KMGT]i)?$'')'
                    type: object
                type: object
                x-kubernetes-validations:
                - message: the request for cpu must not be above its limit
                  rule: '!has(self.requests) || !has(self.limits) || !has(self.requests.cpu) || !has(self.limits.cpu) || !quantity(string(self.requests.cpu)).isGreaterThan(quantity(string(self.limits.cpu)))'
                - message: the request for memory must not be above its limit
                  rule: '!has(self.requests) || !has(self.limits) || !has(self.requests.memory) || !has(self.limits.memory) || !quantity(string(self.requests.memory)).isGreaterThan(quantity(string(self.limits.memory)))'
                - message: a daemon needs a memory limit of 32Mi or more
                  rule: '!has(self.limits) || !has(self.limits.memory) || !quantity(string(self.limits.memory)).isLessThan(quantity(''32Mi''))'
              storage:
                default:
                  size: 1Gi
                description: The volume of each daemon and of each NATS server.
                properties:
                  size:
                    default: 1Gi
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write a quantity, as in 500m, 2 or 128Mi
                      rule: 'type(self) == int ? self >= 0 : self.matches(''^[0-9]+([.][0-9]+)?([mkMGT]|[KMGT]i)?$'')'
                  storageClassName:
                    description: By default, the default class.
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: 'write the name of an object: lower-case letters, digits, dots and dashes'
                      rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                type: object
                x-kubernetes-validations:
                - message: 'storage cannot change: to get more room, raise the request of each PersistentVolumeClaim'
                  rule: self == oldSelf
                - message: the size must be 64Mi or more
                  rule: '!quantity(string(self.size)).isLessThan(quantity(''64Mi''))'
              tables:
                default: []
                description: Each daemon creates these tables, replicated. Taking one off the list does not remove it.
                items:
                  properties:
                    contexts:
                      default: 256
                      format: uint32
                      maximum: 1048576.0
                      minimum: 1.0
                      type: integer
                      x-kubernetes-validations:
                      - message: 'a table''s size cannot change: add a table with another name'
                        rule: self == oldSelf
                    name:
                      maxLength: 63
                      type: string
                      x-kubernetes-validations:
                      - message: a table's name is 1 to 63 letters, digits, dots, underscores and dashes
                        rule: self.matches('^[A-Za-z0-9._-]+$')
                      - message: 'replication uses the names that start with unsent-v1-: choose another'
                        rule: '!self.startsWith(''unsent-v1-'')'
                  required:
                  - name
                  type: object
                maxItems: 256
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
                x-kubernetes-validations:
                - message: a daemon holds at most 16777216 contexts in all its tables
                  rule: self.map(table, table.contexts).sum() <= 16777216
              tlsSecret:
                description: A Secret with tls.crt and tls.key, with which the daemons' port speaks TLS.
                maxLength: 253
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: 'write the name of an object: lower-case letters, digits, dots and dashes'
                  rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
            type: object
            x-kubernetes-validations:
            - message: 'nats cannot be added or removed, as the old NATS holds the writes: create another cluster'
              rule: has(self.nats) == has(oldSelf.nats)
          status:
            nullable: true
            properties:
              conditions:
                default: []
                items:
                  properties:
                    lastTransitionTime:
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                default: 0
                description: The generation of the resource that this status is about.
                format: int64
                type: integer
              readyReplicas:
                default: 0
                description: Those that are in step.
                format: int64
                type: integer
              replicas:
                default: 0
                description: The daemons' pods that exist.
                format: int64
                type: integer
              selector:
                default: ''
                description: Selects those pods.
                type: string
            type: object
        required:
        - spec
        title: AtomikClusterValidated
        type: object
        x-kubernetes-validations:
        - message: the name must be at most 40 lower-case letters, digits and dashes, and start with a letter
          rule: size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
