{{- if include "dashsplice.backendConfig" . }}
apiVersion: cloud.google.com/v1
kind: BackendConfig
metadata:
  {{- include "dashsplice.metadata" (dict "root" .) | nindent 2 }}
spec:
  # Off by default, which cuts the requests under way when a pod leaves the load balancer.
  connectionDraining:
    drainingTimeoutSec: 30
{{- end }}
