# A test parses this and calls its probes' path; it has not been applied to a cluster. See docs/self-hosting.md.
apiVersion: v1
kind: Service
metadata:
  name: tidegate
spec:
  selector: { app: tidegate }
  ports: [{ name: http, port: 8787 }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tidegate
spec:
  # One process owns the data. A StatefulSet stops the old pod before it starts the new one.
  replicas: 1
  serviceName: tidegate
  selector:
    matchLabels: { app: tidegate }
  template:
    metadata:
      labels: { app: tidegate }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 70
      securityContext: { runAsNonRoot: true, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch, seccompProfile: { type: RuntimeDefault } }
      containers:
        - name: tidegate
          image: tidegate:0.1.0
          envFrom: [{ secretRef: { name: tidegate } }]
          ports: [{ name: http, containerPort: 8787 }]
          # Always 200 while it runs, so an empty pool does not take the admin API away.
          readinessProbe: { httpGet: { path: /health, port: http }, periodSeconds: 5 }
          livenessProbe: { httpGet: { path: /health, port: http }, initialDelaySeconds: 15, periodSeconds: 15, timeoutSeconds: 5 }
          resources: { requests: { cpu: 250m, memory: 384Mi }, limits: { memory: 1Gi } }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts: [{ name: data, mountPath: /data }]
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 2Gi } }
