# kubectl apply -k cluster     See docs/how-to/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - volumes.yaml
  - network-policy.yaml
  - raycluster.yaml
  - rayjob.yaml

# The job gets a cluster of its own for each attempt, made like the standing one.
replacements:
  - source: {kind: RayCluster, fieldPath: spec}
    targets:
      - select: {kind: RayJob}
        fieldPaths: [spec.rayClusterSpec]

# Point this at your registry.
images:
  - name: medmatch
    newName: medmatch
    newTag: 0.8.0
