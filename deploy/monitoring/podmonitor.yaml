apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: crosswitness
spec:
  # Makes the job "crosswitness", as the alerts and the dashboard expect.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: crosswitness
  podMetricsEndpoints:
    - port: metrics
      interval: 30s
      relabelings:
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_node_name]
          targetLabel: instance
