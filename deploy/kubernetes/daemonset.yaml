apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: crosswitness
  labels:
    app.kubernetes.io/name: crosswitness
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: crosswitness
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      # Two agents cannot share a node's log. Its pins count flows between them.
      maxSurge: 0
      maxUnavailable: 10%
  template:
    metadata:
      labels:
        app.kubernetes.io/name: crosswitness
    spec:
      serviceAccountName: crosswitness
      priorityClassName: system-node-critical
      # To find VMMs, and to reach their namespaces and jails through /proc.
      hostPID: true
      # For the kernel's process events, and for vsock.
      hostNetwork: true
      enableServiceLinks: false
      terminationGracePeriodSeconds: 70
      nodeSelector:
        kubernetes.io/os: linux
        kubernetes.io/arch: amd64
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: crosswitness
          args: [run]
          env:
            - name: CROSSWITNESS_CONFIG
              value: /etc/crosswitness-config/agent.toml
            - name: CROSSWITNESS_KUBERNETES_NODE
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
            - name: NODE_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.hostIP
            - name: CROSSWITNESS_HTTP_LISTEN
              value: "[$(NODE_IP)]:9464"
          ports:
            - name: metrics
              containerPort: 9464
          securityContext:
            privileged: true
            runAsUser: 0
            readOnlyRootFilesystem: true
          # Enough for 500 idle VMs. No CPU limit: a throttled witness is a late one.
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
            limits:
              memory: 1Gi
          startupProbe:
            httpGet:
              path: /healthz
              port: metrics
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet:
              path: /healthz
              port: metrics
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 5
            timeoutSeconds: 5
          volumeMounts:
            - name: config
              mountPath: /etc/crosswitness-config
              readOnly: true
            - name: policy
              mountPath: /etc/crosswitness
              readOnly: true
            - name: key
              mountPath: /etc/crosswitness-key
              readOnly: true
            - name: state
              mountPath: /var/lib/crosswitness
            # Namespaces that are made later appear here only with this propagation.
            - name: run
              mountPath: /run
              mountPropagation: HostToContainer
            # If the agent has to mount it, the mount must outlive the pod, and the pins with it.
            - name: bpf
              mountPath: /sys/fs/bpf
              mountPropagation: Bidirectional
            - name: cgroup
              mountPath: /sys/fs/cgroup
              mountPropagation: HostToContainer
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: crosswitness
        # With a key policy.toml, if the organisation has one.
        - name: policy
          configMap:
            name: crosswitness-policy
            optional: true
        - name: key
          secret:
            secretName: crosswitness-key
            defaultMode: 256
            items:
              - key: signing.key
                path: signing.key
        - name: state
          hostPath:
            path: /var/lib/crosswitness
            type: DirectoryOrCreate
        - name: run
          hostPath:
            path: /run
            type: Directory
        - name: bpf
          hostPath:
            path: /sys/fs/bpf
            type: Directory
        - name: cgroup
          hostPath:
            path: /sys/fs/cgroup
            type: Directory
