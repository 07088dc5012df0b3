# Alerts for a Prometheus that scrapes Mitos and crabtel.  List this file under rule_files.
# The thresholds are starting points, and are the defaults of crabtel.alert_rules too.
groups:
  - name: mitos
    rules:
      - alert: ClaimErrorRateHigh
        expr: sum by (pool, reason) (rate(mitos_claim_errors_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Claims on a pool keep failing
          runbook: docs/runbooks.md#claimerrorratehigh

      - alert: ClaimsPendingSustained
        expr: sum(rate(mitos_claim_pending_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Claims keep waiting for a node
          runbook: docs/runbooks.md#claimspendingsustained

      - alert: WarmPoolStarved
        expr: min by (pool) (mitos_pool_ready_snapshots) < 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: A pool has no ready snapshot
          runbook: docs/runbooks.md#warmpoolstarved

      - alert: OrphanSweepSpike
        expr: sum(rate(mitos_orphan_sweeps_total[15m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Orphaned VMs are being swept
          runbook: docs/runbooks.md#orphansweepspike

      - alert: ForkLatencyHigh
        expr: >-
          histogram_quantile(0.99,
            sum by (le) (rate(mitos_fork_duration_seconds_bucket[5m]))) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Forks are slow
          runbook: docs/runbooks.md#forklatencyhigh

      - alert: SnapshotDistributionLagHigh
        expr: >-
          histogram_quantile(0.95,
            sum by (le, template) (rate(mitos_snapshot_distribution_lag_seconds_bucket[10m]))) > 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A snapshot is slow to reach other nodes
          runbook: docs/runbooks.md#snapshotdistributionlaghigh

  - name: crabtel
    rules:
      # A paused source has a lag but no crabtel_source_up, so the product leaves it out.
      - alert: SourceStalled
        expr: crabtel_source_up == 0 or crabtel_source_up * crabtel_source_lag_seconds > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A source is not being read, or is behind
          runbook: docs/runbooks.md#sourcestalled

      - alert: RejectsRising
        expr: increase(crabtel_source_rejected_total[10m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Records of a source keep being rejected
          runbook: docs/runbooks.md#rejectsrising

      - alert: RollupsBehind
        expr: crabtel_rollup_lag_seconds > 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Closed hours are waiting to be packed
          runbook: docs/runbooks.md#rollupsbehind

      - alert: ShippingBehind
        expr: crabtel_warehouse_lag_seconds > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Rows are waiting to be shipped to the warehouse
          runbook: docs/runbooks.md#shippingbehind

      - alert: UnshippedRowsExpiring
        expr: crabtel_warehouse_hold_left_seconds < 259200
        for: 0m
        labels: {severity: critical}
        annotations:
          summary: Retention will soon remove rows that the warehouse lacks
          runbook: docs/runbooks.md#unshippedrowsexpiring
