# Values that turn on each optional object.
image: { repository: registry.example/dashsplice, tag: "1.2" }
imagePullSecrets: [{ name: registry }]
rules:
  news: |
    [origin]
    url = "https://cdn.example/news/"
  "24": 'origin.url = "https://cdn.example/24/"'
publicUrl: https://ssai.example
trustedProxies: [10.0.0.0/8, "fd00::/8"]
extraArgs: [--max-sessions=500000]
extraEnv: [{ name: RUST_LOG, value: "warn,dashsplice=debug" }]
adminToken: { existingSecret: admin }
readToken: { existingSecret: admin, key: read }
redis: { existingSecret: redis }
conditioning:
  # Helm prints a number this large with an exponent, unless it is told not to.
  maxMiB: 2000000
  s3: { url: "s3://ads/conditioned", region: eu-west-1, endpoint: "https://s3.example", existingSecret: s3 }
autoscaling: { enabled: true }
service: { type: LoadBalancer, annotations: { example.com/pool: video } }
ingress:
  enabled: true
  className: edge
  hosts: [ssai.example, "*.ssai.example"]
  tls: [{ secretName: tls, hosts: [ssai.example] }]
networkPolicy:
  enabled: true
  adminFrom: [{ namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: monitoring } } }]
serviceMonitor: { enabled: true, labels: { release: prometheus } }
prometheusRule: { enabled: true, labels: { release: prometheus } }
dashboard: { enabled: true }
serviceAccount: { annotations: { example.com/role: ads } }
podAnnotations: { example.com/team: video }
priorityClassName: live
nodeSelector: { pool: video }
tolerations: [{ key: video, operator: Exists }]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms: [{ matchExpressions: [{ key: spot, operator: DoesNotExist }] }]
extraVolumes: [{ name: ca, emptyDir: {} }]
extraVolumeMounts: [{ name: ca, mountPath: /etc/ca }]
