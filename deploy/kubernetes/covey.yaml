# Three nodes. They need rbac.yaml, an image, and a secret named covey with the entries key, token and read-token.
apiVersion: v1
kind: Service
metadata:
  name: covey-peers
spec:
  clusterIP: None
  # No node is ready before it has a config, and none gets one before it has found the others.
  publishNotReadyAddresses: true
  selector: { app: covey }
  ports:
    - { name: raft, port: 7946, protocol: TCP }
    - { name: gossip, port: 7946, protocol: UDP }
    - { name: admin, port: 9090 }
---
apiVersion: v1
kind: Service
metadata:
  name: covey
spec:
  selector: { app: covey }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: covey
spec:
  replicas: 3
  serviceName: covey-peers
  # For the same reason, the first must not wait to be ready before the second starts.
  podManagementPolicy: Parallel
  # A node is ready at once from its own disk. This gives it time to rejoin before the next one goes.
  minReadySeconds: 10
  selector:
    matchLabels: { app: covey }
  template:
    metadata:
      labels: { app: covey }
    spec:
      serviceAccountName: covey
      # The services' variables, such as COVEY_PORT, would look like Covey's own.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext: { runAsNonRoot: true, fsGroup: 65532, fsGroupChangePolicy: OnRootMismatch, seccompProfile: { type: RuntimeDefault } }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: covey }
      containers:
        - name: covey
          image: covey:0.1.0
          args: [run]
          env:
            - { name: COVEY_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }
            - { name: COVEY_CLUSTER_ADDR, value: "$(POD_IP):7946" }
            - { name: COVEY_JOIN, value: "covey-peers:7946" }
            - { name: COVEY_BOOTSTRAP_EXPECT, value: "3" }
            - { name: COVEY_DATA_DIR, value: /var/lib/covey/data }
            - { name: COVEY_KEY_FILE, value: /etc/covey/key }
            - { name: COVEY_ADMIN_ADDR, value: "0.0.0.0:9090" }
            - { name: COVEY_ADMIN_TOKEN_FILE, value: /etc/covey/token }
            - { name: COVEY_ADMIN_READ_TOKEN_FILE, value: /etc/covey/read-token }
            - { name: COVEY_TOKEN_FILE, value: /etc/covey/token }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
          # Neither probe depends on the quorum, so losing it takes no node out of service.
          livenessProbe: { httpGet: { path: /-/health, port: admin }, periodSeconds: 10, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /-/ready, port: admin }, periodSeconds: 2 }
          resources:
            requests: { cpu: 250m, memory: 128Mi }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: data, mountPath: /var/lib/covey }
            - { name: secrets, mountPath: /etc/covey, readOnly: true }
      volumes:
        # 288 is mode 0440.
        - { name: secrets, secret: { secretName: covey, defaultMode: 288 } }
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: covey
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: covey }
