# A standing cluster for `ray job submit`, for copying files, and the pattern for the job's.
# Idle, it is a head alone.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: medmatch
spec:
  rayVersion: 2.61.0
  authOptions:
    mode: token
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 120
    resources:
      requests: {cpu: 250m, memory: 512Mi}
      limits: {cpu: 500m, memory: 512Mi}
    securityContext: &container
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities:
        drop: [ALL]
    volumeMounts:
      - {name: tmp, mountPath: /tmp}
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"  # its cores are the driver's
      object-store-memory: "268435456"
    template:
      metadata: &labelled
        labels:
          app.kubernetes.io/part-of: medmatch
      spec:
        restartPolicy: Never
        securityContext: &pod
          runAsNonRoot: true
          runAsUser: 10001
          runAsGroup: 10001
          fsGroup: 10001
          seccompProfile:
            type: RuntimeDefault
        containers:
          - name: ray-head
            image: medmatch
            securityContext: *container
            resources:
              requests: {cpu: "2", memory: 6Gi}
              limits: {cpu: "2", memory: 6Gi}
            volumeMounts:
              - {name: tmp, mountPath: /tmp}
              - {name: data, mountPath: /mnt/data}
              - {name: runs, mountPath: /mnt/runs}
        volumes:
          - {name: tmp, emptyDir: {}}
          - {name: data, persistentVolumeClaim: {claimName: medmatch-data}}
          - {name: runs, persistentVolumeClaim: {claimName: medmatch-runs}}
  workerGroupSpecs:
    - groupName: workers
      replicas: 0
      minReplicas: 0
      maxReplicas: 16
      rayStartParams:
        object-store-memory: "268435456"
      template:
        metadata: *labelled
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext: *pod
          containers:
            - name: ray-worker
              image: medmatch
              securityContext: *container
              resources:
                requests: {cpu: "4", memory: 5Gi}
                limits: {cpu: "4", memory: 5Gi}
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
          volumes:
            - {name: tmp, emptyDir: {}}
