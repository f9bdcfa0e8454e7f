apiVersion: v1
kind: Namespace
metadata:
  name: crosswitness-collector
  labels:
    pod-security.kubernetes.io/enforce: restricted
