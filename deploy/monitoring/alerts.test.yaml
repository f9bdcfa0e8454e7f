# For each alert, one host where it must fire and one where it must not.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="crosswitness", instance="good"}', values: 1x20}
      - {series: 'up{job="crosswitness", instance="bad"}', values: 1 0x19}
    alert_rule_test:
      - alertname: CrosswitnessDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: critical}
            exp_annotations:
              summary: "The agent on bad does not answer, so its VMs are not being judged."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_findings_total{job="crosswitness", instance="good", against="guest"}', values: 7x20}
      - {series: 'crosswitness_findings_total{job="crosswitness", instance="bad", against="guest"}', values: 0x10 1x9}
    alert_rule_test:
      - alertname: CrosswitnessGuestFinding
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: warning, against: "guest"}
            exp_annotations:
              summary: "A guest on bad did not do what it declared. Run `crosswitness compare --findings --since 1h` there."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_findings_total{job="crosswitness", instance="good", against="vmm"}', values: 0x20}
      - {series: 'crosswitness_findings_total{job="crosswitness", instance="bad", against="vmm"}', values: 0x10 1x9}
    alert_rule_test:
      - alertname: CrosswitnessVmmFinding
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: critical, against: "vmm"}
            exp_annotations:
              summary: "A VMM on bad ran a program or dialled out, and may have been escaped from."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_lost_total{job="crosswitness", instance="good", stage="flow_table", cause="host"}', values: 0x20}
      - {series: 'crosswitness_lost_total{job="crosswitness", instance="bad", stage="flow_table", cause="host"}', values: 0x10 5x9}
    alert_rule_test:
      - alertname: CrosswitnessEvidenceLost
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: warning, stage: "flow_table", cause: "host"}
            exp_annotations:
              summary: "bad lost evidence at stage flow_table (host)."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_log_writable{job="crosswitness", instance="good"}', values: 1x20}
      - {series: 'crosswitness_log_writable{job="crosswitness", instance="bad"}', values: 1 0x19}
    alert_rule_test:
      - alertname: CrosswitnessLogStalled
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: critical}
            exp_annotations:
              summary: "bad cannot write its evidence log. Check the disk."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_vm_degraded{job="crosswitness", instance="good", vm="build-17"}', values: 0x12 1 1 0x5}
      - {series: 'crosswitness_vm_degraded{job="crosswitness", instance="bad", vm="build-17"}', values: 1x20}
    alert_rule_test:
      - alertname: CrosswitnessVmDegraded
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: warning, vm: "build-17"}
            exp_annotations:
              summary: "A witness of VM build-17 on bad is down. `crosswitness doctor` says why."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_behind_seconds_total{job="crosswitness", instance="good"}', values: 0+1x20}
      - {series: 'crosswitness_behind_seconds_total{job="crosswitness", instance="bad"}', values: 0+50x20}
    alert_rule_test:
      - alertname: CrosswitnessAgentBehind
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: warning}
            exp_annotations:
              summary: "The agent on bad is not keeping up, so verdicts are late. Give it more CPU."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_sink_lag_seconds{job="crosswitness", instance="good", sink="stdout"}', values: 2x20}
      - {series: 'crosswitness_sink_lag_seconds{job="crosswitness", instance="bad", sink="stdout"}', values: 0+60x20}
    alert_rule_test:
      - alertname: CrosswitnessSinkLagging
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: warning, sink: "stdout"}
            exp_annotations:
              summary: "Sink stdout on bad is over five minutes behind."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_config_last_reload_successful{job="crosswitness", instance="good"}', values: 1x20}
      - {series: 'crosswitness_config_last_reload_successful{job="crosswitness", instance="bad"}', values: 1 0x19}
    alert_rule_test:
      - alertname: CrosswitnessReloadRefused
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: warning}
            exp_annotations:
              summary: "bad refused its new settings, and runs on the old ones. `crosswitness doctor` says why."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_recording{job="crosswitness", instance="good", state="off"}', values: 0x20}
      - {series: 'crosswitness_recording{job="crosswitness", instance="bad", state="off"}', values: 1x20}
    alert_rule_test:
      - alertname: CrosswitnessRecordingOff
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: warning, state: "off"}
            exp_annotations:
              summary: "Recording is switched off on bad."
  - interval: 1m
    input_series:
      - {series: 'crosswitness_kubernetes_watch_up{job="crosswitness", instance="good"}', values: 1x20}
      - {series: 'crosswitness_kubernetes_watch_up{job="crosswitness", instance="bad"}', values: 0x20}
    alert_rule_test:
      - alertname: CrosswitnessPodWatchDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: crosswitness, instance: bad, severity: info}
            exp_annotations:
              summary: "bad cannot reach the Kubernetes API, so new VMs lack their pod names."
