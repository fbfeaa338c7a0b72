rule_files: [alerts.yml]
tests:
  - name: Only a member with work and no progress is stalled, and never an idle one.
    interval: 15s
    input_series:
      - {series: 'rorqual_mempool_transactions{instance="stuck"}', values: 3x40}
      - {series: 'rorqual_certified_commits_total{instance="stuck"}', values: 9x40}
      - {series: 'rorqual_mempool_transactions{instance="idle"}', values: 0x40}
      - {series: 'rorqual_certified_commits_total{instance="idle"}', values: 9x40}
      - {series: 'rorqual_mempool_transactions{instance="busy"}', values: 3x40}
      - {series: 'rorqual_certified_commits_total{instance="busy"}', values: 9+5x40}
    alert_rule_test:
      - eval_time: 5m
        alertname: RorqualStalled
        exp_alerts:
          - exp_labels: {instance: stuck, severity: critical}
            exp_annotations: {summary: "stuck holds transactions, and certifies nothing"}
