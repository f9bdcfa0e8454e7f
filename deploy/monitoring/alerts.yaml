groups:
  - name: crosswitness
    rules:
      - alert: CrosswitnessDown
        expr: up{job="crosswitness"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The agent on {{ $labels.instance }} does not answer, so its VMs are not being judged."
      - alert: CrosswitnessGuestFinding
        expr: increase(crosswitness_findings_total{against="guest"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "A guest on {{ $labels.instance }} did not do what it declared. Run `crosswitness compare --findings --since 1h` there."
      - alert: CrosswitnessVmmFinding
        expr: increase(crosswitness_findings_total{against="vmm"}[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "A VMM on {{ $labels.instance }} ran a program or dialled out, and may have been escaped from."
      - alert: CrosswitnessEvidenceLost
        expr: increase(crosswitness_lost_total{cause!~"guest_quota|reported_by_guest"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} lost evidence at stage {{ $labels.stage }} ({{ $labels.cause }})."
      - alert: CrosswitnessLogStalled
        expr: crosswitness_log_writable == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot write its evidence log. Check the disk."
      - alert: CrosswitnessVmDegraded
        expr: crosswitness_vm_degraded == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A witness of VM {{ $labels.vm }} on {{ $labels.instance }} is down. `crosswitness doctor` says why."
      - alert: CrosswitnessAgentBehind
        expr: rate(crosswitness_behind_seconds_total[5m]) > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The agent on {{ $labels.instance }} is not keeping up, so verdicts are late. Give it more CPU."
      - alert: CrosswitnessSinkLagging
        expr: crosswitness_sink_lag_seconds > 300
        labels:
          severity: warning
        annotations:
          summary: "Sink {{ $labels.sink }} on {{ $labels.instance }} is over five minutes behind."
      - alert: CrosswitnessReloadRefused
        expr: crosswitness_config_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refused its new settings, and runs on the old ones. `crosswitness doctor` says why."
      - alert: CrosswitnessRecordingOff
        expr: crosswitness_recording{state="off"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Recording is switched off on {{ $labels.instance }}."
      - alert: CrosswitnessPodWatchDown
        expr: crosswitness_kubernetes_watch_up == 0
        for: 10m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.instance }} cannot reach the Kubernetes API, so new VMs lack their pod names."
