apiVersion: v1
kind: ServiceAccount
metadata:
  name: crosswitness
---
# RBAC cannot say "this node's pods", or "their metadata". The agent asks for no more than that.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: crosswitness
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: crosswitness
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: crosswitness
subjects:
  - kind: ServiceAccount
    name: crosswitness
    namespace: crosswitness
