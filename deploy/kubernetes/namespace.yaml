apiVersion: v1
kind: Namespace
metadata:
  name: crosswitness
  labels:
    pod-security.kubernetes.io/enforce: privileged
