{{/* Short enough for a suffix within the 63 characters of a Service's name. */}}
{{- define "dashsplice.name" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- $name | trunc 57 | trimSuffix "-" -}}
{{- end -}}

{{- define "dashsplice.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* No chart version here, so that a change to that alone restarts no pod. */}}
{{- define "dashsplice.labels" -}}
{{ include "dashsplice.selector" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* Takes the root context, a suffix for the name, and more labels. */}}
{{- define "dashsplice.metadata" -}}
name: {{ include "dashsplice.name" .root }}{{ .suffix }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- include "dashsplice.labels" .root | nindent 2 }}
  helm.sh/chart: {{ printf "%s-%s" .root.Chart.Name .root.Chart.Version | replace "+" "_" }}
  {{- with .labels }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- with .annotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{- define "dashsplice.tokenSecret" -}}
{{- .Values.adminToken.existingSecret | default (printf "%s-admin" (include "dashsplice.name" .)) -}}
{{- end -}}

{{/* Empty unless there can be several replicas. */}}
{{- define "dashsplice.several" -}}
{{- if or .Values.autoscaling.enabled (gt (int .Values.replicaCount) 1) }}true{{ end -}}
{{- end -}}

{{/* Empty unless the Ingress is for GKE's own controller. */}}
{{- define "dashsplice.gke" -}}
{{- if and .Values.ingress.enabled (has .Values.ingress.className (list "gce" "gce-internal")) }}true{{ end -}}
{{- end -}}

{{/* Empty unless the chart makes a BackendConfig. A Service port takes only one, so the operator's own wins. */}}
{{- define "dashsplice.backendConfig" -}}
{{- $own := pick (.Values.service.annotations | default dict) "cloud.google.com/backend-config" "beta.cloud.google.com/backend-config" -}}
{{- if and (include "dashsplice.gke" .) (not $own) }}true{{ end -}}
{{- end -}}
