{{- if not .Values.adminToken.existingSecret }}
{{- $installed := lookup "v1" "Secret" .Release.Namespace (include "dashsplice.tokenSecret" .) }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "dashsplice.metadata" (dict "root" . "suffix" "-admin") | nindent 2 }}
data:
  {{ quote .Values.adminToken.key }}: {{ dig "data" .Values.adminToken.key (randAlphaNum 40 | b64enc) $installed | quote }}
{{- end }}
