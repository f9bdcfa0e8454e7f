apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# Apart from the agents, whose namespace must allow privileged pods.
namespace: crosswitness-collector
resources:
  - namespace.yaml
  - deployment.yaml
  - service.yaml
# Set newName to where you pushed the image.
images:
  - name: crosswitness
    newTag: 0.1.0
