# No image is published: build the repository's Dockerfile, and name the result here.
image:
  repository: dashsplice
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Channel names and their TOML: --set-file rules.news=rules/news.toml
# Pods pick up a change without a restart.
rules: {}
# Instead of `rules`, a ConfigMap of your own with <channel>.toml keys.
existingRulesConfigMap: ""

# How players reach the proxy. If empty, each request's Host is used.
publicUrl: ""
# Networks whose X-Forwarded-* headers are believed: the ingress controller's and the CDN's.
trustedProxies: []
# "[::]" on an IPv6 cluster.
listenAddress: 0.0.0.0
# More flags for `dashsplice serve`, such as --session-idle=5m.
extraArgs: []
extraEnv: []

# The admin API's token. With no Secret named, the chart makes one, which `helm upgrade` keeps.
# Tools that only run `helm template` would make a new one each time, so name your own with those.
adminToken:
  existingSecret: ""
  key: token
# A Secret that holds a second token, which can only read. With none named, there is no such token.
readToken:
  existingSecret: ""
  key: token

# A Secret that holds the Redis URL. Several replicas need it.
redis:
  existingSecret: ""
  key: url

# Transcoding of ads that come only as MP4. Several replicas need `s3.url` or `existingClaim`.
# With neither, a pod keeps the ads in an emptyDir.
conditioning:
  enabled: true
  maxMiB: 10240
  # A PersistentVolumeClaim: ReadWriteMany for several replicas.
  existingClaim: ""
  s3:
    # s3://bucket/prefix
    url: ""
    region: ""
    # For a service other than AWS.
    endpoint: ""
    # With the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Leave empty to use the pod's role.
    existingSecret: ""

replicaCount: 1
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # Low, because a break brings every viewer's ad decision at once.
  targetCPUUtilizationPercentage: 50
# Made only for several replicas.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
strategy:
  type: RollingUpdate
# How long a stopping pod goes on serving, while load balancers take it out.
# If null, 10, or 90 behind GKE's Ingress.
drainDelaySeconds: null

# The player port. The admin port has a Service of its own, which is always ClusterIP.
service:
  type: ClusterIP
  port: 80
  annotations: {}
ingress:
  enabled: false
  # gce or gce-internal sets the chart up for GKE's Ingress.
  className: ""
  annotations: {}
  hosts: []
  tls: []

# Closes the admin port to all but `adminFrom`. The player port stays open, and the kubelet's probes pass.
networkPolicy:
  enabled: false
  # NetworkPolicy peers, such as {namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}
  adminFrom: []

# These two need the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
# A ConfigMap for Grafana's sidecar. One dashboard covers every release.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

# There is no CPU limit, because throttling delays MPDs. The memory limit covers ffmpeg too.
# The proxy fits its caps to that limit: 4Gi takes about 210,000 sessions and 26,000 connections.
resources:
  requests:
    cpu: "1"
    memory: 1Gi
  limits:
    memory: 4Gi
serviceAccount:
  annotations: {}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# For a private CA's certificate, say.
extraVolumes: []
extraVolumeMounts: []
