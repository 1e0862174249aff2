apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "dashsplice.metadata" (dict "root" . "annotations" .Values.serviceAccount.annotations) | nindent 2 }}
