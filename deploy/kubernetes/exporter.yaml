apiVersion: v1
kind: ConfigMap
metadata:
  name: pathgauge-exporter
data:
  exporter.toml: |
    [targets.office]
    host = "192.0.2.1"
    key_file = "pathgauge.key"
    latency.port = 8620
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pathgauge-exporter
spec:
  # Never two at once: each would measure the other's load.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: pathgauge-exporter}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pathgauge-exporter}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: exporter
          image: pathgauge:local
          args:
            - exporter
            - --config=/etc/pathgauge/exporter.toml
            - --listen=[::]:9946
          ports:
            - {name: metrics, containerPort: 9946}
          readinessProbe:
            httpGet: {path: /metrics, port: metrics}
            timeoutSeconds: 5
          resources:
            # No CPU limit: a throttled process measures its quota.
            requests: {cpu: 500m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: files, mountPath: /etc/pathgauge, readOnly: true}
      volumes:
        - name: files
          projected:
            defaultMode: 288  # 0440
            sources:
              - configMap: {name: pathgauge-exporter}
              - secret: {name: pathgauge-key}
---
apiVersion: v1
kind: Service
metadata:
  name: pathgauge-exporter
spec:
  selector: {app.kubernetes.io/name: pathgauge-exporter}
  ports:
    - {name: metrics, port: 9946, targetPort: metrics}
---
# A scrape starts a test, so only Prometheus may ask.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pathgauge-exporter
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: pathgauge-exporter}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: metrics, protocol: TCP}
