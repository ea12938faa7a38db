# One estimation. It starts suspended, so that the data can be copied in first.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: medmatch-run
spec:
  suspend: true
  entrypoint: medmatch run /mnt/data/job.toml --out /mnt/runs/study
  backoffLimit: 3  # each retry has a new cluster, and resumes from the volume
  # KubeRay retries a job whose submitter has failed, but never one whose head has not answered for
  # five minutes. So a submitter that loses the head must fail first: it is not started again, and
  # its probe ends it if the head falls silent. It also avoids the head's machine.
  submitterConfig:
    backoffLimit: 0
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
      terminationGracePeriodSeconds: 5
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/part-of: medmatch
                    ray.io/node-type: head
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: ray-job-submitter
          image: medmatch
          livenessProbe:
            exec:
              command:
                - sh
                - -c
                - wget -q -T 10 -t 1 -O /dev/null "http://$RAY_DASHBOARD_ADDRESS/api/gcs_healthz"
            periodSeconds: 15
            timeoutSeconds: 15
            failureThreshold: 6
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
