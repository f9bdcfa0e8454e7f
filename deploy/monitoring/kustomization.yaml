# Apart from the DaemonSet, because a PodMonitor needs the Prometheus operator's CRDs.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: crosswitness
resources:
  - podmonitor.yaml
generatorOptions:
  disableNameSuffixHash: true
  labels:
    grafana_dashboard: "1"
configMapGenerator:
  - name: crosswitness-dashboard
    files:
      - dashboard.json
