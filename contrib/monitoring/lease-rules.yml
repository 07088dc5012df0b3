# Optional alerts on leases.  A box that builds or tests is often meant to be this busy.
groups:
  - name: crabtel-leases
    rules:
      - alert: LeaseStale
        expr: crabtel_lease_sample_age_seconds > 600
        for: 10m
        labels: {severity: info}
        annotations:
          summary: A lease has no recent sample
          runbook: docs/runbooks.md#leasestale

      - alert: LeaseMemoryHigh
        expr: 100 * crabtel_lease_memory_used_ratio > 85
        for: 10m
        labels: {severity: info}
        annotations:
          summary: A lease is short of memory
          runbook: docs/runbooks.md#leasememoryhigh

      - alert: LeaseDiskHigh
        expr: 100 * crabtel_lease_disk_used_ratio > 85
        for: 10m
        labels: {severity: info}
        annotations:
          summary: A lease is short of disk space
          runbook: docs/runbooks.md#leasediskhigh

      - alert: LeaseLoadHigh
        expr: crabtel_lease_load1 > 16
        for: 10m
        labels: {severity: info}
        annotations:
          summary: A lease is under heavy load
          runbook: docs/runbooks.md#leaseloadhigh
