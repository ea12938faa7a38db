# Our pods talk to each other and to DNS, and hear from nobody else.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: medmatch
spec:
  podSelector: &ours
    matchLabels:
      app.kubernetes.io/part-of: medmatch
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: *ours
  egress:
    - to:
        - podSelector: *ours
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kube-system
      ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
---
# The operator asks the head how the job is going, and the autoscaler calls the Kubernetes API.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: medmatch-head
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/part-of: medmatch
      ray.io/node-type: head
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              app.kubernetes.io/name: kuberay-operator
      ports:
        - {protocol: TCP, port: 8265}
  egress:
    # Narrow these to your API server's address, and add your object store's if you use one.
    - to:
        - ipBlock: {cidr: 10.0.0.0/8}
        - ipBlock: {cidr: 172.16.0.0/12}
        - ipBlock: {cidr: 192.168.0.0/16}
      ports:
        - {protocol: TCP, port: 443}
        - {protocol: TCP, port: 6443}
