{{- /* Values that would install, and then fail viewers. */ -}}
{{- $conditioning := .Values.conditioning }}
{{- if include "dashsplice.several" . }}
  {{- if not .Values.redis.existingSecret }}
    {{- fail "several replicas, or autoscaling, need Redis: without it each would give a viewer different ads. Set redis.existingSecret" }}
  {{- end }}
  {{- if and $conditioning.enabled (not (or $conditioning.s3.url $conditioning.existingClaim)) }}
    {{- fail "several replicas need shared storage for conditioned ads: without it an ad that one transcodes is a 404 on the others. Set conditioning.s3.url, or conditioning.existingClaim (ReadWriteMany), or conditioning.enabled=false" }}
  {{- end }}
{{- end }}
{{- if and $conditioning.s3.url $conditioning.existingClaim }}
  {{- fail "set conditioning.s3.url or conditioning.existingClaim, not both" }}
{{- end }}
{{- if and .Values.rules .Values.existingRulesConfigMap }}
  {{- fail "set rules or existingRulesConfigMap, not both" }}
{{- end }}
{{- if gt (int .Values.autoscaling.minReplicas) (int .Values.autoscaling.maxReplicas) }}
  {{- fail "autoscaling.minReplicas is more than autoscaling.maxReplicas" }}
{{- end }}
{{- if and .Values.ingress.enabled (not .Values.ingress.hosts) }}
  {{- fail "the Ingress needs ingress.hosts" }}
{{- end }}
{{- if and .Values.ingress.enabled .Values.ingress.tls (not (or .Values.publicUrl .Values.trustedProxies)) }}
  {{- fail "behind TLS the proxy needs publicUrl or trustedProxies: without them it sends players to http:// URLs" }}
{{- end }}
{{- if and (.Values.networkPolicy).enabled .Values.serviceMonitor.enabled (not (.Values.networkPolicy).adminFrom) }}
  {{- fail "the NetworkPolicy would keep Prometheus from the admin port: name its pods in networkPolicy.adminFrom" }}
{{- end }}
