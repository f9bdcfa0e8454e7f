apiVersion: v1
kind: Service
metadata:
  name: collector
  labels:
    app.kubernetes.io/name: crosswitness-collector
spec:
  selector:
    app.kubernetes.io/name: crosswitness-collector
  ports:
    - name: https
      port: 8464
      targetPort: https
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: collector
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: crosswitness-collector
