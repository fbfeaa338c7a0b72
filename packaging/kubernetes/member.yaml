# NOT RUN: no cluster has been given this file. It passes Kubernetes' schemas.
#
# One operator's member, with a software enclave.
# A software enclave does not protect against a malicious operator.
#
# The member needs the Secret `rorqual-key`, the ConfigMap `rorqual` and, before its first start, join.yaml. Set both `image`
# fields to where you pushed the image. See docs/deployment.md.

apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rorqual
spec:
  # Never raise this: a second pod would have the same key, and the member would be faulty.
  replicas: 1
  serviceName: rorqual
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: rorqual
  template:
    metadata:
      labels: *labels
    spec:
      # A member takes up to about 10 seconds to finish its requests and stop.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # A mounted Secret is readable by its group, and a member refuses such a key. So the key is copied to memory.
        - name: files
          image: rorqual:0.1.0
          command: [sh, -euc]
          args:
            - |
              mkdir -p /var/lib/rorqual/member
              install -m 600 /etc/rorqual-key/key.toml /run/rorqual/
              ln -sf /run/rorqual/key.toml /var/lib/rorqual/member/
              install -m 644 /etc/rorqual/config.toml /etc/rorqual/genesis.toml /var/lib/rorqual/member/
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/rorqual}
            - {name: private, mountPath: /run/rorqual}
            - {name: key, mountPath: /etc/rorqual-key, readOnly: true}
            - {name: settings, mountPath: /etc/rorqual, readOnly: true}
      containers:
        - name: member
          image: rorqual:0.1.0
          args: [run, /var/lib/rorqual/member, --log-format, json]
          ports:
            - {name: peers, containerPort: 7000}
            - {name: api, containerPort: 7001}
          # The API opens only after the store is recovered.
          startupProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: api}
            periodSeconds: 2
            timeoutSeconds: 2
          # The CPU has no limit, since a throttled member is marked late.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext: *confined
          volumeMounts:
            - {name: data, mountPath: /var/lib/rorqual}
            - {name: private, mountPath: /run/rorqual, readOnly: true}
      volumes:
        - name: key
          secret: {secretName: rorqual-key, defaultMode: 288} # 0440
        - name: settings
          configMap: {name: rorqual}
        - name: private
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
  # join.yaml makes the first claim. This template only replaces a claim that was lost.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
---
# The member's address in the genesis must lead here.
apiVersion: v1
kind: Service
metadata:
  name: rorqual-peers
spec:
  type: LoadBalancer
  # A member becomes ready only after its peers have reached it.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: rorqual
  ports:
    - {name: peers, port: 7000, targetPort: peers}
---
# Clients use this Service, which leads to the member only while it is ready.
apiVersion: v1
kind: Service
metadata:
  name: rorqual
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: rorqual
  ports:
    - {name: api, port: 7001, targetPort: api}
---
# The API has neither TLS nor authentication, so only this namespace may reach it. Peers prove their keys.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rorqual
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: rorqual
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: peers}]
    - ports: [{port: api}]
      from: [{podSelector: {}}]
