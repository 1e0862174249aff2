{{- if .Values.prometheusRule.enabled }}
{{- /* The Operator names a job after its Service. Each release alerts only for itself. */}}
{{- $own := printf `job="%s-admin", namespace="%s"` (include "dashsplice.name" .) .Release.Namespace }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "dashsplice.metadata" (dict "root" . "labels" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | replace `job="dashsplice"` $own | fromYaml | toYaml | nindent 2 }}
{{- end }}
