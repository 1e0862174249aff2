{{- if not .Values.existingRulesConfigMap }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dashsplice.metadata" (dict "root" . "suffix" "-rules") | nindent 2 }}
data:
  {{- range $channel, $toml := .Values.rules }}
  {{- dict (printf "%s.toml" $channel) $toml | toYaml | nindent 2 }}
  {{- else }}
  # The proxy needs one channel to start.
  example.toml: |
    [origin]
    url = "https://cdn.example/news/"
  {{- end }}
{{- end }}
