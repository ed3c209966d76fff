# docs/operations.md says what to do about each of these.
# The first expects the scrape job to be called allocdb.
groups:
  - name: allocdb
    rules:
      - alert: AllocDBDown
        expr: up{job="allocdb"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The sidecar on {{ $labels.instance }} can't be scraped.
      - alert: AllocDBNotReady
        expr: allocdb_ready == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The sidecar on {{ $labels.instance }} is not serving.
      - alert: AllocDBRestarting
        expr: resets(allocdb_uptime_seconds[30m]) >= 3
        labels:
          severity: warning
        annotations:
          summary: The sidecar on {{ $labels.instance }} keeps restarting.
      - alert: AllocDBRefusingWrites
        expr: allocdb_accepting_writes == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The sidecar on {{ $labels.instance }} refuses writes, most likely for a full volume.
      - alert: AllocDBQuarantined
        expr: allocdb_quarantine_seconds > 0
        labels:
          severity: warning
        annotations:
          summary: The store on {{ $labels.instance }} was restored or repaired, and makes no new grants yet.
      - alert: AllocDBTableFilling
        expr: allocdb_table_utilization_ratio{table!="submission_queue"} > 0.8
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The {{ $labels.table }} table on {{ $labels.instance }} is over 80% full.
      - alert: AllocDBTableFull
        expr: increase(allocdb_codes_total{code=~".+_full",code!="storage_full"}[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: Requests on {{ $labels.instance }} are refused with {{ $labels.code }}.
      - alert: AllocDBOverloaded
        expr: rate(allocdb_codes_total{code="overloaded"}[5m]) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The sidecar on {{ $labels.instance }} keeps turning requests or connections away.
      - alert: AllocDBExpiryLate
        expr: allocdb_slot_lag * allocdb_slot_duration_seconds > 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Holds on {{ $labels.instance }} come free over a second late.
      - alert: AllocDBSlowSyncs
        expr: histogram_quantile(0.99, rate(allocdb_sync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 1% of syncs on {{ $labels.instance }} take more than 100 ms.
      - alert: AllocDBCheckpointFailed
        expr: increase(allocdb_checkpoint_failures_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: A checkpoint failed on {{ $labels.instance }}, so its log is not being shortened.
