# A Prometheus rule file, for a scrape job named dashsplice. docs/operate/alerts.md says what to do about each.
groups:
  - name: dashsplice.playback
    rules:
      - alert: DashspliceDown
        expr: absent(up{job="dashsplice"}) or max by (namespace, job) (up{job="dashsplice"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No replica answers Prometheus

      - alert: DashspliceReplicaDown
        expr: up{job="dashsplice"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus"

      - alert: DashsplicePlayerErrors
        expr: |
          sum by (namespace, job, channel) (rate(dashsplice_requests_total{job="dashsplice", status=~"5.."}[2m]))
            / sum by (namespace, job, channel) (rate(dashsplice_requests_total{job="dashsplice"}[2m])) > 0.01
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: Over 1% of players' requests fail

      - alert: DashspliceSlowManifests
        expr: |
          histogram_quantile(0.9, sum by (namespace, job, channel, le) (
            rate(dashsplice_request_duration_seconds_bucket{job="dashsplice", route=~"manifest|hls_multivariant|hls_playlist"}[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over a tenth of {{ $labels.channel }}'s MPDs take more than a second

      - alert: DashspliceShedding
        expr: sum by (namespace, job, cause) (rate(dashsplice_shed_total{job="dashsplice"}[2m])) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: Viewers are turned away at the cap on {{ $labels.cause }}

      - alert: DashspliceOriginFailing
        expr: |
          sum by (namespace, job, channel) (
            rate(dashsplice_origin_requests_total{job="dashsplice", outcome=~"error|timeout|invalid|went_back"}[2m]))
            / sum by (namespace, job, channel) (rate(dashsplice_origin_requests_total{job="dashsplice"}[2m])) > 0.2
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: Over 20% of fetches from {{ $labels.channel }}'s origin fail

      - alert: DashspliceOriginOnBackup
        expr: max by (namespace, job, channel) (dashsplice_origin_in_use{job="dashsplice"}) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.channel }} is served from backup origin {{ $value }}"

      - alert: DashspliceOriginStalled
        expr: max by (namespace, job, channel) (dashsplice_origin_age_seconds{job="dashsplice"}) > 30
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A live stream of {{ $labels.channel }} has stopped moving

  - name: dashsplice.ads
    rules:
      - alert: DashspliceAdServerFailing
        expr: |
          sum by (namespace, job, channel) (
            rate(dashsplice_ad_server_requests_total{job="dashsplice", outcome=~"error|timeout"}[15m]))
            / sum by (namespace, job, channel) (rate(dashsplice_ad_server_requests_total{job="dashsplice"}[15m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 10% of calls to {{ $labels.channel }}'s ad server fail

      - alert: DashspliceLowFill
        expr: |
          sum by (namespace, job, channel) (rate(dashsplice_filled_seconds_total{job="dashsplice", with="ads"}[30m]))
            / sum by (namespace, job, channel) (rate(dashsplice_break_seconds_total{job="dashsplice"}[30m])) < 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Ads fill less than half of {{ $labels.channel }}'s breaks

      - alert: DashspliceBeaconsLost
        expr: |
          sum by (namespace, job, channel) (
            rate(dashsplice_beacons_total{job="dashsplice", outcome=~"failed|dropped|refused"}[15m]))
            / sum by (namespace, job, channel) (rate(dashsplice_beacons_total{job="dashsplice", outcome!="retried"}[15m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of {{ $labels.channel }}'s beacons are lost

      - alert: DashspliceBeaconsDropped
        expr: sum by (namespace, job, channel) (increase(dashsplice_beacons_total{job="dashsplice", outcome="dropped"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Beacons of {{ $labels.channel }} are dropped from a full queue

      - alert: DashspliceBeaconsUnstored
        expr: sum by (namespace, job) (rate(dashsplice_beacons_unstored_total{job="dashsplice"}[15m])) > 0
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: Redis does not take beacons, so a replica that dies loses its own

      - alert: DashspliceConditioningFailing
        expr: |
          sum by (namespace, job) (increase(dashsplice_conditioning_jobs_total{job="dashsplice", outcome!="conditioned"}[30m])) >= 5
            unless sum by (namespace, job) (
              increase(dashsplice_conditioning_jobs_total{job="dashsplice", outcome="conditioned"}[30m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Transcodes fail, and none succeeds

  - name: dashsplice.state
    rules:
      - alert: DashspliceStoreDown
        expr: min by (namespace, job) (dashsplice_store_up{job="dashsplice"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A replica cannot reach Redis

      - alert: DashspliceStoreFull
        expr: max by (namespace, job) (dashsplice_store_full{job="dashsplice"}) == 1
        labels: { severity: critical }
        annotations:
          summary: Redis is full, and refuses writes

      - alert: DashspliceStoreUnreadable
        expr: sum by (namespace, job, kind) (increase(dashsplice_store_unreadable_total{job="dashsplice"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A {{ $labels.kind }} in Redis cannot be restored

      - alert: DashspliceTaskDied
        expr: sum by (namespace, job) (increase(dashsplice_task_restarts_total{job="dashsplice"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A background task died, and was started again

      - alert: DashspliceRulesInvalid
        expr: min by (namespace, job) (dashsplice_rules_valid{job="dashsplice"}) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: A rules file is bad, and a replica that restarts will not start
