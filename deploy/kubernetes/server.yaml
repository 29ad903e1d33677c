# One server on each node that has the label pathgauge/server=true.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: pathgauge-server
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: pathgauge-server}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pathgauge-server}
    spec:
      nodeSelector: {pathgauge/server: "true"}
      # A test moves to a data port of the server that accepted it, which a Service cannot follow.
      hostNetwork: true
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: pathgauge:local
          args:
            - serve
            - --key-file=/etc/pathgauge/pathgauge.key
            - --ports=25000-25099
            - --reflect
            - --reflect-port=8620  # 862 would need root
            - --metrics-port=9947
            - --metrics-bind=$(NODE_IP)
            - --json
          env:
            - name: NODE_IP
              valueFrom:
                fieldRef: {fieldPath: status.hostIP}
          ports:
            - {name: control, containerPort: 24601, protocol: UDP}
            - {name: reflector, containerPort: 8620, protocol: UDP}
            - {name: metrics, containerPort: 9947}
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
          secret: {secretName: pathgauge-key, defaultMode: 288}  # 0440
