{{- $name := include "dashsplice.name" . }}
{{- $s3 := .Values.conditioning.s3 }}
{{- $drainDelay := .Values.drainDelaySeconds }}
{{- if kindIs "invalid" $drainDelay }}
{{- /* Google allows a minute for a pod to leave its load balancer. The BackendConfig's 30 s of draining follow. */}}
{{- $drainDelay = include "dashsplice.gke" . | empty | ternary 10 90 }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dashsplice.metadata" (dict "root" .) | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  strategy:
    {{- $strategy := deepCopy .Values.strategy }}
    {{- if and (eq $strategy.type "RollingUpdate") (not $strategy.rollingUpdate) }}
    {{- $_ := set $strategy "rollingUpdate" (dict "maxUnavailable" 0 "maxSurge" "25%") }}
    {{- end }}
    {{- toYaml $strategy | nindent 4 }}
  selector:
    matchLabels:
      {{- include "dashsplice.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "dashsplice.labels" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: false
      # A Service named dashsplice would set DASHSPLICE_PORT and the like, among the proxy's own variables.
      enableServiceLinks: false
      # After the delay, the proxy drains for at most 15 s.
      terminationGracePeriodSeconds: {{ add $drainDelay 20 }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: dashsplice
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - serve
            - --rules=/etc/dashsplice/rules
            - --listen={{ .Values.listenAddress }}:8080
            - --admin-listen={{ .Values.listenAddress }}:9090
            - {{ printf "--data-dir=%s" ($s3.url | default "/var/lib/dashsplice") | quote }}
            - --data-max-mib={{ int .Values.conditioning.maxMiB }}
            - --drain-delay={{ int $drainDelay }}s
            {{- with .Values.publicUrl }}
            - {{ printf "--public-url=%s" . | quote }}
            {{- end }}
            {{- with .Values.trustedProxies }}
            - {{ printf "--trusted-proxies=%s" (join "," .) | quote }}
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - name: DASHSPLICE_ADMIN_TOKEN
              valueFrom:
                secretKeyRef:
                  name: {{ include "dashsplice.tokenSecret" . | quote }}
                  key: {{ quote .Values.adminToken.key }}
            {{- /* `helm upgrade --reuse-values` from 0.1.0 gives no readToken, not even the defaults. */}}
            {{- with (.Values.readToken).existingSecret }}
            - name: DASHSPLICE_READ_TOKEN
              valueFrom:
                secretKeyRef:
                  name: {{ quote . }}
                  key: {{ $.Values.readToken.key | default "token" | quote }}
            {{- end }}
            {{- with .Values.redis.existingSecret }}
            - name: DASHSPLICE_STORE
              valueFrom:
                secretKeyRef:
                  name: {{ quote . }}
                  key: {{ quote $.Values.redis.key }}
            {{- end }}
            {{- if include "dashsplice.gke" . }}
            # Google's load balancer reuses a connection for 600 s, and answers 502 if the pod closes it first.
            - name: DASHSPLICE_IDLE_TIMEOUT
              value: 620s
            {{- end }}
            {{- if not .Values.conditioning.enabled }}
            # Conditioning is on whenever ffmpeg is on the PATH.
            - name: PATH
              value: /nonexistent
            {{- end }}
            {{- with $s3.region }}
            - name: AWS_REGION
              value: {{ quote . }}
            {{- end }}
            {{- with $s3.endpoint }}
            - name: AWS_ENDPOINT
              value: {{ quote . }}
            - name: AWS_ALLOW_HTTP
              value: {{ hasPrefix "http://" . | quote }}
            {{- end }}
            {{- if $s3.existingSecret }}
            {{- range list "AWS_ACCESS_KEY_ID" "AWS_SECRET_ACCESS_KEY" }}
            - name: {{ . }}
              valueFrom:
                secretKeyRef:
                  name: {{ quote $s3.existingSecret }}
                  key: {{ . }}
            {{- end }}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - name: player
              containerPort: 8080
            - name: admin
              containerPort: 9090
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 1
            failureThreshold: 60
          # Both are patient: taking out a replica that is only busy overloads the rest.
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 3
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          volumeMounts:
            # The whole folder: a subPath mount never sees an update.
            - name: rules
              mountPath: /etc/dashsplice/rules
              readOnly: true
            - name: data
              mountPath: /var/lib/dashsplice
            - name: tmp
              mountPath: /tmp
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: rules
          configMap:
            name: {{ .Values.existingRulesConfigMap | default (printf "%s-rules" $name) | quote }}
        - name: data
          {{- with .Values.conditioning.existingClaim }}
          persistentVolumeClaim:
            claimName: {{ quote . }}
          {{- else }}
          emptyDir: {}
          {{- end }}
        - name: tmp
          emptyDir: {}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      topologySpreadConstraints:
        {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "dashsplice.selector" $ | nindent 14 }}
        {{- end }}
      {{- range $key, $value := pick .Values "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- if $value }}
      {{- dict $key $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
