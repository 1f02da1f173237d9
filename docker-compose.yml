# A server for a team. docs/team-server.md has the steps: two passwords in .env, a first user, then `up`.
x-raretail: &raretail
  build: .
  init: true
  environment:
    RARETAIL_DATABASE_URL: postgresql://raretail:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/raretail
    RARETAIL_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
    # From .env. One that is empty keeps its default.
    RARETAIL_LOG_LEVEL: ${RARETAIL_LOG_LEVEL:-}
    RARETAIL_THREADS: ${RARETAIL_THREADS:-}
    RARETAIL_LEASE_SECONDS: ${RARETAIL_LEASE_SECONDS:-}
    RARETAIL_CHECKPOINT_SECONDS: ${RARETAIL_CHECKPOINT_SECONDS:-}
    RARETAIL_MAX_BODY_BYTES: ${RARETAIL_MAX_BODY_BYTES:-}
    RARETAIL_MAX_RUN_BYTES: ${RARETAIL_MAX_RUN_BYTES:-}
    RARETAIL_MAX_MODEL_STEPS: ${RARETAIL_MAX_MODEL_STEPS:-}
    RARETAIL_MAX_THRESHOLDS: ${RARETAIL_MAX_THRESHOLDS:-}
    RARETAIL_MAX_RUNS: ${RARETAIL_MAX_RUNS:-}
    RARETAIL_MAX_QUEUED_JOBS: ${RARETAIL_MAX_QUEUED_JOBS:-}
    RARETAIL_MAX_STORED_BYTES: ${RARETAIL_MAX_STORED_BYTES:-}
    RARETAIL_RETENTION_DAYS: ${RARETAIL_RETENTION_DAYS:-}

x-after-migration: &after-migration
  migrate: {condition: service_completed_successfully}
  redis: {condition: service_healthy}

services:
  migrate:
    <<: *raretail
    command: [raretail, migrate]
    depends_on:
      postgres: {condition: service_healthy}

  api:
    <<: *raretail
    command: [raretail, serve, --host, 0.0.0.0, --port, "8000", --workers, "0"]
    ports: ["${RARETAIL_PUBLISH:-8000}:8000"]
    depends_on: *after-migration
    restart: unless-stopped
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8000/readyz', timeout=4)"]
      interval: 10s
      start_period: 20s

  worker:
    <<: *raretail
    command: [raretail, worker, --workers, "${WORKERS_PER_CONTAINER:-2}"]
    volumes: [compiled:/home/raretail/.cache]
    depends_on: *after-migration
    restart: unless-stopped

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: raretail
      POSTGRES_DB: raretail
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: [database:/var/lib/postgresql/data]
    restart: unless-stopped
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432", --username, raretail]
      interval: 5s

  # It saves nothing: what it loses is published again from the database.
  redis:
    image: redis:7
    command: [redis-server, --port, "6379", --save, "", --maxmemory-policy, noeviction, --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, -e, -p, "6379", ping]
      interval: 5s

volumes:
  compiled:
  database:
