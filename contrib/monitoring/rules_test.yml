# promtool test rules contrib/monitoring/rules_test.yml
#
# Each input stays just healthy until minute 10.  Its alert is then pending up to the last
# minute of its hold, and fires in the next.
rule_files: [rules.yml, lease-rules.yml]
evaluation_interval: 1m

tests:
  - name: ClaimErrorRateHigh adds up controllers
    interval: 1m
    input_series:
      - series: mitos_claim_errors_total{pool="python", reason="fork", instance="a"}
        values: 0+1x10 15+5x20
      - series: mitos_claim_errors_total{pool="python", reason="fork", instance="b"}
        values: 0+1x10 15+5x20
      - series: mitos_claim_errors_total{pool="python", reason="token"}
        values: 0+2x31
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 20m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="ClaimErrorRateHigh", alertstate="pending", severity="critical",
              pool="python", reason="fork"}
      - eval_time: 21m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="ClaimErrorRateHigh", alertstate="firing", severity="critical",
              pool="python", reason="fork"}

  - name: ClaimsPendingSustained
    interval: 1m
    input_series:
      - series: mitos_claim_pending_total
        values: 0+5x10 65+15x20
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 25m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="ClaimsPendingSustained", alertstate="pending", severity="warning"}
      - eval_time: 26m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="ClaimsPendingSustained", alertstate="firing", severity="warning"}

  - name: WarmPoolStarved
    interval: 1m
    input_series:
      - series: mitos_pool_ready_snapshots{pool="python"}
        values: 1+0x10 0+0x20
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 20m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="WarmPoolStarved", alertstate="pending", severity="critical",
              pool="python"}
      - eval_time: 21m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="WarmPoolStarved", alertstate="firing", severity="critical",
              pool="python"}

  - name: OrphanSweepSpike
    interval: 1m
    input_series:
      - series: mitos_orphan_sweeps_total
        values: 7+0x10 8+1x20
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 25m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="OrphanSweepSpike", alertstate="pending", severity="warning"}
      - eval_time: 26m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="OrphanSweepSpike", alertstate="firing", severity="warning"}

  - name: ForkLatencyHigh
    interval: 1m
    input_series:
      - series: mitos_fork_duration_seconds_bucket{le="0.05"}
        values: 0+60x10 600+0x20
      - series: mitos_fork_duration_seconds_bucket{le="0.1"}
        values: 0+60x31
      - series: mitos_fork_duration_seconds_bucket{le="+Inf"}
        values: 0+60x31
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 20m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="ForkLatencyHigh", alertstate="pending", severity="warning"}
      - eval_time: 21m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="ForkLatencyHigh", alertstate="firing", severity="warning"}

  - name: SnapshotDistributionLagHigh
    interval: 1m
    input_series:
      - series: mitos_snapshot_distribution_lag_seconds_bucket{template="python", le="60"}
        values: 0+60x10 600+0x20
      - series: mitos_snapshot_distribution_lag_seconds_bucket{template="python", le="120"}
        values: 0+60x31
      - series: mitos_snapshot_distribution_lag_seconds_bucket{template="python", le="+Inf"}
        values: 0+60x31
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 25m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="SnapshotDistributionLagHigh", alertstate="pending", severity="warning",
              template="python"}
      - eval_time: 26m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="SnapshotDistributionLagHigh", alertstate="firing", severity="warning",
              template="python"}

  - name: SourceStalled when a source is not read
    interval: 1m
    input_series:
      - series: crabtel_source_up{source="node-1", workspace="default"}
        values: 1+0x10 0+0x20
      - series: crabtel_source_lag_seconds{source="node-1", workspace="default"}
        values: 0+0x31
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 15m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="SourceStalled", alertstate="pending", severity="warning",
              source="node-1", workspace="default"}
      - eval_time: 16m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="SourceStalled", alertstate="firing", severity="warning",
              source="node-1", workspace="default"}

  - name: SourceStalled when a source lags, unless it is paused
    interval: 1m
    input_series:
      - series: crabtel_source_up{source="node-1", workspace="default"}
        values: 1+0x31
      - series: crabtel_source_lag_seconds{source="node-1", workspace="default"}
        values: 60+0x10 61+0x20
      - series: crabtel_source_lag_seconds{source="paused", workspace="default"}
        values: 900+60x31
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 15m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="SourceStalled", alertstate="pending", severity="warning",
              source="node-1", workspace="default"}
      - eval_time: 16m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="SourceStalled", alertstate="firing", severity="warning",
              source="node-1", workspace="default"}

  - name: RejectsRising
    interval: 1m
    input_series:
      - series: crabtel_source_rejected_total{source="node-1", workspace="default"}
        values: 500+0.9x10 512+3x20
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 20m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="RejectsRising", alertstate="pending", severity="warning",
              source="node-1", workspace="default"}
      - eval_time: 21m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="RejectsRising", alertstate="firing", severity="warning",
              source="node-1", workspace="default"}

  - name: RollupsBehind
    interval: 1m
    input_series:
      - series: crabtel_rollup_lag_seconds{workspace="default"}
        values: 3000+60x31
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 25m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="RollupsBehind", alertstate="pending", severity="warning",
              workspace="default"}
      - eval_time: 26m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="RollupsBehind", alertstate="firing", severity="warning",
              workspace="default"}

  - name: ShippingBehind
    interval: 1m
    input_series:
      - series: crabtel_warehouse_lag_seconds{store="audit_log"}
        values: 0+60x20
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 16m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="ShippingBehind", alertstate="firing", severity="warning",
              store="audit_log"}

  - name: UnshippedRowsExpiring
    interval: 1m
    input_series:
      - series: crabtel_warehouse_hold_left_seconds{store="audit_log"}
        values: 259800-60x20
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 11m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="UnshippedRowsExpiring", alertstate="firing",
              severity="critical", store="audit_log"}

  - name: LeaseStale
    interval: 1m
    input_series:
      - series: crabtel_lease_sample_age_seconds{lease="box", workspace="default"}
        values: 0+60x31
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 20m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="LeaseStale", alertstate="pending", severity="info",
              lease="box", workspace="default"}
      - eval_time: 21m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="LeaseStale", alertstate="firing", severity="info",
              lease="box", workspace="default"}

  - name: LeaseMemoryHigh
    interval: 1m
    input_series:
      - series: crabtel_lease_memory_used_ratio{lease="box", workspace="default"}
        values: 0.85+0x10 0.86+0x20
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 20m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="LeaseMemoryHigh", alertstate="pending", severity="info",
              lease="box", workspace="default"}
      - eval_time: 21m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="LeaseMemoryHigh", alertstate="firing", severity="info",
              lease="box", workspace="default"}

  - name: LeaseDiskHigh
    interval: 1m
    input_series:
      - series: crabtel_lease_disk_used_ratio{lease="box", workspace="default"}
        values: 0.85+0x10 0.86+0x20
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 20m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="LeaseDiskHigh", alertstate="pending", severity="info",
              lease="box", workspace="default"}
      - eval_time: 21m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="LeaseDiskHigh", alertstate="firing", severity="info",
              lease="box", workspace="default"}

  - name: LeaseLoadHigh
    interval: 1m
    input_series:
      - series: crabtel_lease_load1{lease="box", workspace="default"}
        values: 16+0x10 17+0x20
    promql_expr_test:
      - {eval_time: 10m, expr: ALERTS, exp_samples: []}
      - eval_time: 20m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="LeaseLoadHigh", alertstate="pending", severity="info",
              lease="box", workspace="default"}
      - eval_time: 21m
        expr: ALERTS
        exp_samples:
          - value: 1
            labels: ALERTS{alertname="LeaseLoadHigh", alertstate="firing", severity="info",
              lease="box", workspace="default"}
