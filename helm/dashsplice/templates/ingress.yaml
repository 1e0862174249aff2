{{- if .Values.ingress.enabled }}
{{- $annotations := deepCopy .Values.ingress.annotations }}
{{- $className := .Values.ingress.className }}
{{- if include "dashsplice.gke" . }}
{{- /* GKE reads the class from this annotation alone, and ignores an Ingress that has only ingressClassName. */}}
{{- $_ := set $annotations "kubernetes.io/ingress.class" $className }}
{{- $className = "" }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "dashsplice.metadata" (dict "root" . "annotations" $annotations) | nindent 2 }}
spec:
  {{- with $className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .Values.ingress.tls }}
  tls:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    {{- range .Values.ingress.hosts }}
    - host: {{ quote . }}
      http:
        paths:
          - path: /v1
            pathType: Prefix
            backend:
              service:
                name: {{ include "dashsplice.name" $ }}
                port:
                  name: http
    {{- end }}
{{- end }}
