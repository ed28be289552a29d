# The Secret named msc-dbscan holds the rest: see docs/replicas.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: msc-dbscan
data:
  MSC_STORAGE_URL: s3://your-bucket/msc-dbscan
  MSC_MAX_QUEUED_PER_KEY: "2000"
  # Uploads pass through /data, whose size the Deployments limit.
  MSC_MAX_UPLOAD_BYTES: 4GiB
