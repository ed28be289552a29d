# The service with a Dask cluster for large tensors: docker compose up --build
#
# Dask's ports have no authentication, and whoever reaches them can run code. Publish none.

x-container: &container
  build: .
  init: true
  read_only: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-dask: &dask
  <<: *container
  entrypoint: [dask]
  healthcheck:
    disable: true
  environment:
    NUMBA_CACHE_DIR: /tmp/numba
  # Workers read uploads themselves, at the path where the service stored them. What they exchange
  # goes through /tmp, which must therefore be a disk and not memory.
  volumes: ["data:/data:ro", /tmp]

services:
  service:
    <<: *container
    ports: ["127.0.0.1:8000:8000"]
    environment:
      MSC_API_KEYS: ${MSC_API_KEYS:-}
      MSC_ALLOWED_HOSTS: ${MSC_ALLOWED_HOSTS:-service}
      MSC_DASK_SCHEDULER: tcp://scheduler:8786
      MSC_DASK_MIN_BYTES: ${MSC_DASK_MIN_BYTES:-}
    volumes: ["data:/data", /tmp]
    # Longer than MSC_SHUTDOWN_GRACE_SECONDS.
    stop_grace_period: 30s
    depends_on: [scheduler]

  scheduler:
    <<: *dask
    command: [scheduler, --port=8786, --no-dashboard, --dashboard-address=127.0.0.1:8787]

  worker:
    <<: *dask
    command:
      - worker
      - tcp://scheduler:8786
      - --nthreads=${DASK_THREADS:-2}
      - --memory-limit=${DASK_MEMORY:-4GiB}
      - --preload=msc_dbscan.distributed
      - --local-directory=/tmp
      - --no-dashboard
    deploy:
      replicas: ${DASK_WORKERS:-2}
    depends_on: [scheduler]

volumes:
  data:
