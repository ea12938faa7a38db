# One estimation. It starts suspended, so that the data can be copied in first.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: medmatch-run
spec:
  suspend: true
  entrypoint: medmatch run /mnt/data/job.toml --out /mnt/runs/study
  backoffLimit: 3  # each retry has a new cluster, and resumes from the volume
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 60
  rayClusterSpec: {}  # filled in by kustomization.yaml
  submitterPodTemplate:
    metadata:
      labels:
        app.kubernetes.io/part-of: medmatch
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: ray-job-submitter
          image: medmatch
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {cpu: "1", memory: 1Gi}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
