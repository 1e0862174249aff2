# For `promtool test rules`. Channels named "fine" and "idle" must never alert.
rule_files: [../../helm/dashsplice/files/alerts.yaml]
tests:
  - name: one replica goes, then the other
    interval: 1m
    input_series:
      - series: up{job="dashsplice", instance="a"}
        values: 1 0x20
      - series: up{job="dashsplice", instance="b"}
        values: 1x10 0x10
    alert_rule_test:
      - { alertname: DashspliceReplicaDown, eval_time: 5m }
      - alertname: DashspliceReplicaDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning, instance: a }
            exp_annotations: { summary: "a does not answer Prometheus" }
      - { alertname: DashspliceDown, eval_time: 10m }
      - alertname: DashspliceDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: critical }
            exp_annotations: { summary: "No replica answers Prometheus" }

  - name: no replica is found, while another job is up
    interval: 1m
    input_series:
      - series: up{job="other"}
        values: 1x5
    alert_rule_test:
      - alertname: DashspliceDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: critical }
            exp_annotations: { summary: "No replica answers Prometheus" }

  - name: player errors, which 404s are not
    interval: 1m
    input_series:
      - series: dashsplice_requests_total{job="dashsplice", channel="news", status="200"}
        values: 0+980x60
      - series: dashsplice_requests_total{job="dashsplice", channel="news", status="502"}
        values: 0+20x60
      - series: dashsplice_requests_total{job="dashsplice", channel="fine", status="200"}
        values: 0+995x60
      - series: dashsplice_requests_total{job="dashsplice", channel="fine", status="502"}
        values: 0+5x60
      - series: dashsplice_requests_total{job="dashsplice", channel="fine", status="404"}
        values: 0+100x60
    alert_rule_test:
      - { alertname: DashsplicePlayerErrors, eval_time: 2m }
      - alertname: DashsplicePlayerErrors
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: critical, channel: news }
            exp_annotations: { summary: "Over 1% of players' requests fail" }

  - name: slow manifests
    interval: 1m
    input_series:
      - series: dashsplice_request_duration_seconds_bucket{job="dashsplice", channel="news", route="manifest", le="1.0"}
        values: 0+85x60
      - series: dashsplice_request_duration_seconds_bucket{job="dashsplice", channel="news", route="manifest", le="2.5"}
        values: 0+100x60
      - series: dashsplice_request_duration_seconds_bucket{job="dashsplice", channel="news", route="manifest", le="+Inf"}
        values: 0+100x60
      - series: dashsplice_request_duration_seconds_bucket{job="dashsplice", channel="fine", route="manifest", le="1.0"}
        values: 0+95x60
      - series: dashsplice_request_duration_seconds_bucket{job="dashsplice", channel="fine", route="manifest", le="2.5"}
        values: 0+100x60
      - series: dashsplice_request_duration_seconds_bucket{job="dashsplice", channel="fine", route="manifest", le="+Inf"}
        values: 0+100x60
    alert_rule_test:
      - { alertname: DashspliceSlowManifests, eval_time: 9m }
      - alertname: DashspliceSlowManifests
        eval_time: 13m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning, channel: news }
            exp_annotations: { summary: "Over a tenth of news's MPDs take more than a second" }

  - name: shedding that lasts, and a burst that does not
    interval: 1m
    input_series:
      - series: dashsplice_shed_total{job="dashsplice", cause="connections"}
        values: 0+50x20
      - series: dashsplice_shed_total{job="dashsplice", cause="new_sessions"}
        values: 0 0 0 0 500x16
    alert_rule_test:
      - { alertname: DashspliceShedding, eval_time: 2m }
      - alertname: DashspliceShedding
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: critical, cause: connections }
            exp_annotations: { summary: "Viewers are turned away at the cap on connections" }

  - name: a failing origin, which viewers' bad paths are not
    interval: 1m
    input_series:
      - series: dashsplice_origin_requests_total{job="dashsplice", channel="news", outcome="ok"}
        values: 0+70x60
      - series: dashsplice_origin_requests_total{job="dashsplice", channel="news", outcome="timeout"}
        values: 0+30x60
      - series: dashsplice_origin_requests_total{job="dashsplice", channel="fine", outcome="ok"}
        values: 0+85x60
      - series: dashsplice_origin_requests_total{job="dashsplice", channel="fine", outcome="timeout"}
        values: 0+15x60
      - series: dashsplice_origin_requests_total{job="dashsplice", channel="fine", outcome="refused"}
        values: 0+100x60
    alert_rule_test:
      - { alertname: DashspliceOriginFailing, eval_time: 2m }
      - alertname: DashspliceOriginFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning, channel: news }
            exp_annotations: { summary: "Over 20% of fetches from news's origin fail" }

  - name: a backup origin that stays in use, and one that does not
    interval: 1m
    input_series:
      - series: dashsplice_origin_in_use{job="dashsplice", channel="news"}
        values: 0 0 2x5
      - series: dashsplice_origin_in_use{job="dashsplice", channel="fine"}
        values: 0 0 1 0x4
    alert_rule_test:
      - { alertname: DashspliceOriginOnBackup, eval_time: 3m }
      - alertname: DashspliceOriginOnBackup
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning, channel: news }
            exp_annotations: { summary: "news is served from backup origin 2" }

  - name: a stalled origin
    interval: 1m
    input_series:
      - series: dashsplice_origin_age_seconds{job="dashsplice", channel="news"}
        values: 2 2 2+60x10
      - series: dashsplice_origin_age_seconds{job="dashsplice", channel="fine"}
        values: 25x12
    alert_rule_test:
      - { alertname: DashspliceOriginStalled, eval_time: 3m }
      - alertname: DashspliceOriginStalled
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: critical, channel: news }
            exp_annotations: { summary: "A live stream of news has stopped moving" }

  - name: a failing ad server, which an empty answer is not
    interval: 1m
    input_series:
      - series: dashsplice_ad_server_requests_total{job="dashsplice", channel="news", outcome="ads"}
        values: 0+85x60
      - series: dashsplice_ad_server_requests_total{job="dashsplice", channel="news", outcome="timeout"}
        values: 0+15x60
      - series: dashsplice_ad_server_requests_total{job="dashsplice", channel="fine", outcome="ads"}
        values: 0+95x60
      - series: dashsplice_ad_server_requests_total{job="dashsplice", channel="fine", outcome="timeout"}
        values: 0+5x60
      - series: dashsplice_ad_server_requests_total{job="dashsplice", channel="fine", outcome="no_ad"}
        values: 0+100x60
    alert_rule_test:
      - { alertname: DashspliceAdServerFailing, eval_time: 4m }
      - alertname: DashspliceAdServerFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning, channel: news }
            exp_annotations: { summary: "Over 10% of calls to news's ad server fail" }

  - name: low fill, which slate does not cure
    interval: 1m
    input_series:
      - series: dashsplice_filled_seconds_total{job="dashsplice", channel="news", with="ads"}
        values: 0+40x60
      - series: dashsplice_filled_seconds_total{job="dashsplice", channel="news", with="slate"}
        values: 0+60x60
      - series: dashsplice_filled_seconds_total{job="dashsplice", channel="fine", with="ads"}
        values: 0+60x60
      - series: dashsplice_filled_seconds_total{job="dashsplice", channel="fine", with="slate"}
        values: 0+0x60
      - series: dashsplice_filled_seconds_total{job="dashsplice", channel="idle", with="ads"}
        values: 0x60
      - series: dashsplice_break_seconds_total{job="dashsplice", channel="news"}
        values: 0+100x60
      - series: dashsplice_break_seconds_total{job="dashsplice", channel="fine"}
        values: 0+100x60
      - series: dashsplice_break_seconds_total{job="dashsplice", channel="idle"}
        values: 0x60
    alert_rule_test:
      - { alertname: DashspliceLowFill, eval_time: 14m }
      - alertname: DashspliceLowFill
        eval_time: 20m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning, channel: news }
            exp_annotations: { summary: "Ads fill less than half of news's breaks" }

  - name: lost beacons, which retries neither are nor hide
    interval: 1m
    input_series:
      - series: dashsplice_beacons_total{job="dashsplice", channel="news", outcome="sent"}
        values: 0+90x60
      - series: dashsplice_beacons_total{job="dashsplice", channel="news", outcome="dropped"}
        values: 0+10x60
      - series: dashsplice_beacons_total{job="dashsplice", channel="fine", outcome="sent"}
        values: 0+97x60
      - series: dashsplice_beacons_total{job="dashsplice", channel="fine", outcome="dropped"}
        values: 0+3x60
      - series: dashsplice_beacons_total{job="dashsplice", channel="news", outcome="retried"}
        values: 0+500x60
      - series: dashsplice_beacons_total{job="dashsplice", channel="fine", outcome="retried"}
        values: 0+500x60
    alert_rule_test:
      - { alertname: DashspliceBeaconsLost, eval_time: 4m }
      - alertname: DashspliceBeaconsLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning, channel: news }
            exp_annotations: { summary: "Over 5% of news's beacons are lost" }

  - name: one beacon in thousands is dropped
    interval: 1m
    input_series:
      - series: dashsplice_beacons_total{job="dashsplice", channel="news", outcome="sent"}
        values: 0+1000x20
      - series: dashsplice_beacons_total{job="dashsplice", channel="news", outcome="dropped"}
        values: 0 0 0 1x17
    alert_rule_test:
      - { alertname: DashspliceBeaconsDropped, eval_time: 2m }
      - alertname: DashspliceBeaconsDropped
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning, channel: news }
            exp_annotations: { summary: "Beacons of news are dropped from a full queue" }
      - { alertname: DashspliceBeaconsDropped, eval_time: 15m }

  - name: Redis misses beacons once, and later for good
    interval: 1m
    input_series:
      - series: dashsplice_beacons_unstored_total{job="dashsplice"}
        values: 0 50x29 50+50x30
    alert_rule_test:
      - { alertname: DashspliceBeaconsUnstored, eval_time: 22m }
      - alertname: DashspliceBeaconsUnstored
        eval_time: 55m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning }
            exp_annotations: { summary: "Redis does not take beacons, so a replica that dies loses its own" }

  - name: transcodes fail until one succeeds
    interval: 1m
    input_series:
      - series: dashsplice_conditioning_jobs_total{job="dashsplice", outcome="unplayable"}
        values: 0+1x30
      - series: dashsplice_conditioning_jobs_total{job="dashsplice", outcome="conditioned"}
        values: 0x15 1x15
    alert_rule_test:
      - { alertname: DashspliceConditioningFailing, eval_time: 4m }
      - alertname: DashspliceConditioningFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning }
            exp_annotations: { summary: "Transcodes fail, and none succeeds" }
      - { alertname: DashspliceConditioningFailing, eval_time: 20m }

  - name: one replica loses the store briefly, then for long
    interval: 1m
    input_series:
      - series: dashsplice_store_up{job="dashsplice", instance="a"}
        values: 1 0 1 1 0x5
      - series: dashsplice_store_up{job="dashsplice", instance="b"}
        values: 1x10
    alert_rule_test:
      - { alertname: DashspliceStoreDown, eval_time: 1m }
      - alertname: DashspliceStoreDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: critical }
            exp_annotations: { summary: "A replica cannot reach Redis" }

  - name: Redis fills up, and is given more memory
    interval: 1m
    input_series:
      - series: dashsplice_store_full{job="dashsplice", instance="a"}
        values: 0 1 1 0x3
      - series: dashsplice_store_full{job="dashsplice", instance="b"}
        values: 0x6
    alert_rule_test:
      - alertname: DashspliceStoreFull
        eval_time: 2m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: critical }
            exp_annotations: { summary: "Redis is full, and refuses writes" }
      - { alertname: DashspliceStoreFull, eval_time: 4m }

  - name: a task dies once
    interval: 1m
    input_series:
      - series: dashsplice_task_restarts_total{job="dashsplice"}
        values: 0 0 0 1x20
    alert_rule_test:
      - alertname: DashspliceTaskDied
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning }
            exp_annotations: { summary: "A background task died, and was started again" }
      - { alertname: DashspliceTaskDied, eval_time: 15m }

  - name: one stored value is unreadable
    interval: 1m
    input_series:
      - series: dashsplice_store_unreadable_total{job="dashsplice", kind="decision"}
        values: 0 0 0 1x20
      - series: dashsplice_store_unreadable_total{job="dashsplice", kind="session"}
        values: 0x23
    alert_rule_test:
      - { alertname: DashspliceStoreUnreadable, eval_time: 2m }
      - alertname: DashspliceStoreUnreadable
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning, kind: decision }
            exp_annotations: { summary: "A decision in Redis cannot be restored" }
      - { alertname: DashspliceStoreUnreadable, eval_time: 15m }

  - name: bad rules are mended
    interval: 1m
    input_series:
      - series: dashsplice_rules_valid{job="dashsplice"}
        values: 1 0x5 1x5
    alert_rule_test:
      - alertname: DashspliceRulesInvalid
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: dashsplice, severity: warning }
            exp_annotations: { summary: "A rules file is bad, and a replica that restarts will not start" }
      - { alertname: DashspliceRulesInvalid, eval_time: 8m }
