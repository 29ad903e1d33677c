apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [server.yaml, exporter.yaml]
images:
  # Set newName to where you pushed the image.
  - {name: pathgauge, newName: pathgauge, newTag: local}
