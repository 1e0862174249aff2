{{- $annotations := deepCopy .Values.service.annotations }}
{{- if include "dashsplice.gke" . }}
{{- /* GKE's load balancer reaches a ClusterIP Service only through network endpoint groups. */}}
{{- $annotations = merge $annotations (dict "cloud.google.com/neg" `{"ingress": true}`) }}
{{- end }}
{{- if include "dashsplice.backendConfig" . }}
{{- $_ := set $annotations "cloud.google.com/backend-config" (dict "default" (include "dashsplice.name" .) | toJson) }}
{{- end }}
apiVersion: v1
kind: Service
metadata:
  {{- include "dashsplice.metadata" (dict "root" . "annotations" $annotations) | nindent 2 }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "dashsplice.selector" . | nindent 4 }}
  ports:
    - name: http
      port: {{ .Values.service.port }}
      targetPort: player
---
# Apart from the players' Service, so that nothing that exposes that one exposes this port.
apiVersion: v1
kind: Service
metadata:
  {{- include "dashsplice.metadata" (dict "root" . "suffix" "-admin" "labels" (dict "app.kubernetes.io/component" "admin")) | nindent 2 }}
spec:
  type: ClusterIP
  selector:
    {{- include "dashsplice.selector" . | nindent 4 }}
  ports:
    - name: http-admin
      port: 9090
      targetPort: admin
