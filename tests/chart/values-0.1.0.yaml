# The defaults of chart 0.1.0, as released.
image:
  repository: dashsplice
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
rules: {}
existingRulesConfigMap: ""
publicUrl: ""
trustedProxies: []
listenAddress: 0.0.0.0
extraArgs: []
extraEnv: []
adminToken:
  existingSecret: ""
  key: token
redis:
  existingSecret: ""
  key: url
conditioning:
  enabled: true
  maxMiB: 10240
  existingClaim: ""
  s3:
    url: ""
    region: ""
    endpoint: ""
    existingSecret: ""
replicaCount: 1
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 50
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
strategy:
  type: RollingUpdate
drainDelaySeconds: 10
service:
  type: ClusterIP
  port: 80
  annotations: {}
ingress:
  enabled: false
  className: ""
  annotations: {}
  hosts: []
  tls: []
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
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
extraVolumes: []
extraVolumeMounts: []
