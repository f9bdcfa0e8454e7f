apiVersion: apps/v1
kind: Deployment
metadata:
  name: collector
  labels:
    app.kubernetes.io/name: crosswitness-collector
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: crosswitness-collector
  template:
    metadata:
      labels:
        app.kubernetes.io/name: crosswitness-collector
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: crosswitness-collector
      nodeSelector:
        kubernetes.io/os: linux
        kubernetes.io/arch: amd64
      containers:
        - name: collector
          image: crosswitness
          command: [crosswitness-collector, serve]
          # Variables, not flags, so that `kubectl exec` has them too.
          env:
            - name: CROSSWITNESS_COLLECTOR_DB_URL
              valueFrom:
                secretKeyRef:
                  name: collector
                  key: db-url
            - name: CROSSWITNESS_COLLECTOR_MASTER_KEY
              value: /etc/collector/master.key
            - name: CROSSWITNESS_COLLECTOR_TLS_CERT
              value: /etc/collector-tls/tls.crt
            - name: CROSSWITNESS_COLLECTOR_TLS_KEY
              value: /etc/collector-tls/tls.key
          ports:
            - name: https
              containerPort: 8464
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          resources:
            requests:
              cpu: 500m
              memory: 256Mi
            limits:
              memory: 2Gi
          startupProbe:
            httpGet:
              scheme: HTTPS
              path: /healthz
              port: https
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet:
              scheme: HTTPS
              path: /healthz
              port: https
            timeoutSeconds: 5
          readinessProbe:
            httpGet:
              scheme: HTTPS
              path: /readyz
              port: https
            periodSeconds: 5
            timeoutSeconds: 5
          volumeMounts:
            - name: secrets
              mountPath: /etc/collector
              readOnly: true
            - name: tls
              mountPath: /etc/collector-tls
              readOnly: true
      volumes:
        - name: secrets
          secret:
            secretName: collector
            defaultMode: 288
        - name: tls
          secret:
            secretName: collector-tls
            defaultMode: 288
