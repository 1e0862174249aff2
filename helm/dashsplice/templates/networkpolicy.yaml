{{- /* `helm upgrade --reuse-values` from 0.1.0 gives no networkPolicy, not even the defaults. */}}
{{- if (.Values.networkPolicy).enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dashsplice.metadata" (dict "root" .) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "dashsplice.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - { protocol: TCP, port: 8080 }
    {{- /* A rule with an empty `from` would let everyone in. */}}
    {{- with .Values.networkPolicy.adminFrom }}
    - ports:
        - { protocol: TCP, port: 9090 }
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
{{- end }}
