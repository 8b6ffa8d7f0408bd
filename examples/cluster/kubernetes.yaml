# Not run on a cluster. It needs a network plug-in that enforces NetworkPolicy, an image from the Dockerfile, and:
#   kubectl -n crackbox create secret generic keys --from-env-file=.env
# with DATABASE_URL, AUTH_SECRET, CRACKBOX_ADMIN_SECRET and PROXYD_HMAC_SECRET.
apiVersion: v1
kind: Namespace
metadata: {name: crackbox}
---
apiVersion: v1
kind: Namespace
metadata:
  name: sandboxes
  # Without it, a pod could use the host's network and go round the policy below.
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: crackbox, namespace: crackbox}
spec:
  replicas: 2
  selector: {matchLabels: {app: crackbox}}
  template:
    metadata: {labels: {app: crackbox}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      volumes: [{name: data, emptyDir: {}}]
      containers:
        - name: crackbox
          image: crackbox:0.1.0
          args: [serve, --data-dir, /data/main, --listen, ":3128", --admin, ":3129", --advertise, "10.96.0.128:3128"]
          envFrom: [{secretRef: {name: keys}}]
          volumeMounts: [{name: data, mountPath: /data}]
          resources: {requests: {cpu: 500m, memory: 128Mi}}
          securityContext: {runAsNonRoot: true, readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          # /ready would take every replica out of service together when the database is down.
          startupProbe: {httpGet: {path: /ready, port: 3129}, periodSeconds: 1, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /health, port: 3129}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: proxyd, namespace: crackbox}
spec:
  replicas: 2
  selector: {matchLabels: {app: proxyd}}
  template:
    metadata: {labels: {app: proxyd}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      volumes: [{name: data, emptyDir: {}}]
      containers:
        - name: proxyd
          image: crackbox:0.1.0
          command: [proxyd, --data-dir, /data/main]
          env: [{name: PROXYD_LISTEN, value: ":8080"}]
          envFrom: [{secretRef: {name: keys}}]
          volumeMounts: [{name: data, mountPath: /data}]
          resources: {requests: {cpu: 500m, memory: 128Mi}}
          securityContext: {runAsNonRoot: true, readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          startupProbe: {httpGet: {path: /.proxyd/ready, port: 8080}, periodSeconds: 1, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /health, port: 8080}}
---
apiVersion: v1
kind: Service
metadata: {name: crackbox, namespace: crackbox}
spec:
  # A free address of your service range. Sandboxes get no DNS, which would be a way out for data.
  clusterIP: 10.96.0.128
  selector: {app: crackbox}
  ports: [{name: proxy, port: 3128}, {name: admin, port: 3129}]
---
apiVersion: v1
kind: Service
metadata: {name: proxyd, namespace: crackbox}
spec:
  selector: {app: proxyd}
  ports: [{name: http, port: 8080}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: only-through-crackbox, namespace: sandboxes}
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: crackbox}}
          podSelector: {matchLabels: {app: proxyd}}
  egress:
    - ports: [{protocol: TCP, port: 3128}]
      to:
        - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: crackbox}}
          podSelector: {matchLabels: {app: crackbox}}
