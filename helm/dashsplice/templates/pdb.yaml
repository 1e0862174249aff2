{{- if and .Values.podDisruptionBudget.enabled (include "dashsplice.several" .) }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "dashsplice.metadata" (dict "root" .) | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "dashsplice.selector" . | nindent 6 }}
{{- end }}
