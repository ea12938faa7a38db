# Only heads mount these. They outlive every cluster, which is what lets a retry resume. Delete the
# standing cluster before the job starts, unless your storage class allows ReadWriteMany.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: medmatch-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 5Gi
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: medmatch-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
