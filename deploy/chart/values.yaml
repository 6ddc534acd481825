# values.schema.json refuses any value that is not described here. docs/deploying.md has examples.

image:
  # Required. No image is published: build deploy/Dockerfile and push it to your own registry.
  repository: ""
  # Empty: the chart's appVersion. Put it in quotes, because YAML reads 1.0 as the number 1.
  tag: ""
  # Always, IfNotPresent or Never. Empty: Kubernetes's default.
  pullPolicy: ""
  # Names of Secrets.
  pullSecrets: []

# Required: the text of arcgate.toml, as with --set-file settings=arcgate.toml. It lands in a
# ConfigMap, so name secrets by their files, such as "/run/secrets/arcgate/client-secret".
# The chart overrides listen, data_dir, monitoring.listen, session.store and what is marked below.
settings: ""

# A Secret of yours. Each of its keys is a file in /run/secrets/arcgate.
existingSecret: ""

# More than one needs redis.url.
replicas: 1

redis:
  # Such as rediss://arcgate@redis.example.com:6379, with the password in session.store_password_file.
  # Empty: SQLite on the data volume.
  url: ""

data:
  # Keeps SQLite's sessions when the pod is replaced. Empty: an emptyDir.
  existingClaim: ""
  # Of the emptyDir. Keep it above limits.max_spool, which is 8GiB by default.
  sizeLimit: 9Gi

# Sets limits.request_timeout. Keep it above the ingress controller's upstream keep-alive.
# Each time is a number of seconds, or has units, such as 75s or 2m.
requestTimeoutSeconds: 75

# Set shutdown.delay and shutdown.timeout, and from them the pod's grace period.
shutdown:
  delaySeconds: 10
  timeoutSeconds: 30

# Sets log.format.
logFormat: json

# Further variables, such as HTTPS_PROXY or RUST_LOG, in a container's form. One that the chart sets too wins.
env: []

# No CPU limit: a throttled replica is late to renew its refresh lease.
resources:
  requests: { cpu: 100m, memory: 128Mi }
  limits: { memory: 512Mi }

# Further files, such as a certificate authority or the app's folder, in a pod's and a container's form.
extraVolumes: []
extraVolumeMounts: []
# These run first, for example to copy the app from its image into one of extraVolumes.
extraInitContainers: []

# arcgate never calls the Kubernetes API. An account serves for a cloud identity or a pull secret.
serviceAccount:
  create: false
  # Empty: the release's name if the chart creates it, or else the namespace's default account.
  name: ""
  annotations: {}
  # Whether the pod gets the account's token.
  automount: false

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
# Empty: spread over nodes where possible. An entry without a labelSelector gets this release's.
topologySpreadConstraints: []

# It takes a network plugin that enforces policies; others ignore this silently.
networkPolicy:
  enabled: false
  # Who may reach the proxy, as a policy's peers. Empty: everyone.
  from: []
  # Who may read the metrics. Empty: nobody.
  monitoringFrom:
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: monitoring
  # A policy's egress rules, which must admit DNS, ArcGIS and Redis. Empty: no limit.
  egress: []

ingress:
  enabled: false
  # The host of public_url.
  host: ""
  className: ""
  tlsSecret: ""
  annotations: {}

# Made only for several replicas.
podDisruptionBudget:
  enabled: true

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  labels: {}
