# What discovery needs. Apply the Role and the RoleBinding in each namespace that an upstream names, and run Covey's pods
# with this service account.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: covey
  namespace: default
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: covey-discovery
  namespace: default
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: covey-discovery
  namespace: default
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: covey-discovery
subjects:
  - kind: ServiceAccount
    name: covey
    namespace: default
