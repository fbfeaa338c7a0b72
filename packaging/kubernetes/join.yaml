# NOT RUN: no cluster has been given this file. It passes Kubernetes' schemas.
#
# Makes the member's volume and its empty store, before member.yaml. Use it ONCE in a member's life: an empty store
# says that the member has never signed. After a lost volume, member.yaml alone recovers from the peers.

apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  # This is the name that the StatefulSet looks for.
  name: data-rorqual-0
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 100Gi}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: rorqual-join
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: join
          image: rorqual:0.1.0
          command: [sh, -euc]
          args:
            - |
              mkdir -p /var/lib/rorqual/member
              install -m 600 /etc/rorqual-key/key.toml /run/rorqual/
              ln -sf /run/rorqual/key.toml /var/lib/rorqual/member/
              install -m 644 /etc/rorqual/config.toml /var/lib/rorqual/member/
              rorqual join /var/lib/rorqual/member --genesis /etc/rorqual/genesis.toml
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/rorqual}
            - {name: private, mountPath: /run/rorqual}
            - {name: key, mountPath: /etc/rorqual-key, readOnly: true}
            - {name: settings, mountPath: /etc/rorqual, readOnly: true}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: data-rorqual-0}
        - name: key
          secret: {secretName: rorqual-key, defaultMode: 288} # 0440
        - name: settings
          configMap: {name: rorqual}
        - name: private
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
