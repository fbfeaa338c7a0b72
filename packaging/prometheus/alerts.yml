# These alerts expect a scrape job named rorqual.
groups:
  - name: rorqual
    rules:
      - alert: RorqualDown
        expr: up{job="rorqual"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: RorqualHalted
        expr: rorqual_halted == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has halted; see rorqual status"}
      - alert: RorqualFrozen
        expr: rorqual_problem{code="frozen"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not finish recovering from a broken enclave"}
      - alert: RorqualCommitsTakenBack
        expr: rorqual_taken_back_commits > 0 unless rorqual_taken_back_commits offset 1h > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has taken back ordered commits; check its readers"}
      - alert: RorqualStalled
        expr: rorqual_mempool_transactions > 0 and increase(rorqual_certified_commits_total[2m]) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} holds transactions, and certifies nothing"}
      - alert: RorqualStoreDamaged
        expr: rorqual_store_damaged == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has a damaged store"}
      - alert: RorqualDisk
        expr: rorqual_problem{code=~"disk_.*"} == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has the problem {{ $labels.code }}"}
      - alert: RorqualNotReady
        expr: rorqual_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is not ready; see rorqual status"}
      - alert: RorqualReloadFailed
        expr: rorqual_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has changed settings that are not in force"}
      - alert: RorqualOverloaded
        expr: rate(rorqual_refused_requests_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} refuses submissions"}
      - alert: RorqualCollateral
        expr: rorqual_collateral_warning == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} needs new collateral"}
      - alert: RorqualMemberUnreachable
        expr: rorqual_member_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has no link to member {{ $labels.member }}"}
      - alert: RorqualMemberLate
        expr: rorqual_member_late == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} finds member {{ $labels.member }} late"}
      - alert: RorqualMemberKeyRefused
        expr: rorqual_member_key_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} refuses the evidence of member {{ $labels.member }}"}
      - alert: RorqualMemberConvicted
        expr: rorqual_member_convicted == 1
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has proof that member {{ $labels.member }} broke an enclave"}
      - alert: RorqualMemberDuplicated
        expr: rorqual_member_duplicated == 1
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} sees two processes with the key of member {{ $labels.member }}"}
      - alert: RorqualMemberEquivocated
        expr: rorqual_member_equivocated == 1
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has seen member {{ $labels.member }} sign twice"}
