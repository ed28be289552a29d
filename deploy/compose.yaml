# Two replicas behind nginx, two workers, and PostgreSQL. See docs/replicas.md.
#
#   export POSTGRES_PASSWORD=$(openssl rand -hex 16) MSC_API_KEYS=$(openssl rand -hex 32)
#   docker compose --file deploy/compose.yaml up --build
#
# The files go to a volume that all of them share. For S3, export MSC_STORAGE_URL and the AWS_
# variables.
name: msc-dbscan

x-hardened: &hardened
  init: true
  read_only: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-msc: &msc
  <<: *hardened
  build: ..
  # /data is each container's own: uploads in progress, temporary files and compiled kernels.
  volumes: ["storage:/storage", /data, /tmp]
  # Longer than MSC_SHUTDOWN_GRACE_SECONDS.
  stop_grace_period: 30s
  depends_on:
    postgres:
      condition: service_healthy

# A variable with no value is passed on from the shell, if it is set there.
x-environment: &environment
  MSC_DATABASE_URL: postgresql://msc:${POSTGRES_PASSWORD:?}@postgres/msc
  MSC_STORAGE_URL: ${MSC_STORAGE_URL:-/storage}
  MSC_SOURCE_ROOTS:
  MSC_OUTPUT_ROOTS:
  AWS_ENDPOINT_URL:
  AWS_DEFAULT_REGION:
  AWS_ACCESS_KEY_ID:
  AWS_SECRET_ACCESS_KEY:

services:
  proxy:
    <<: *hardened
    image: nginx:1.28-alpine
    user: nginx
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro"]
    tmpfs: [/tmp]
    depends_on: [api]

  api:
    <<: *msc
    command: [serve, --workers=0]
    environment:
      <<: *environment
      MSC_API_KEYS: ${MSC_API_KEYS:?}
      MSC_MAX_QUEUED_PER_KEY:
      MSC_WEBHOOK_ROOTS:
      MSC_WEBHOOK_SECRET:
    deploy:
      replicas: 2

  worker:
    <<: *msc
    command: [worker, --workers=1, --probe-port=8000]
    environment: *environment
    deploy:
      replicas: 2

  postgres:
    image: postgres:15-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: msc
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=msc]
      interval: 2s
      retries: 30

volumes:
  database:
  storage:
