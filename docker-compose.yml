# First `packlife init`, which writes .env and the fleet's folder. Then `docker compose up -d`.
name: packlife

x-logging: &logging
  driver: local

x-packlife: &packlife
  image: packlife:local
  pull_policy: never
  user: ${PACKLIFE_USER:?run packlife init first}
  restart: unless-stopped
  logging: *logging
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    setup: {condition: service_completed_successfully}

x-environment: &environment
  PACKLIFE_HOME: /fleet
  PACKLIFE_DATABASE_URL: postgresql://packlife:${PACKLIFE_DATABASE_PASSWORD:?}@database:5432/packlife
  PACKLIFE_BROKER_URL: mqtts://broker:${PACKLIFE_SERVICE_PORT:?}

x-healthcheck: &healthcheck
  test:
    - CMD
    - python
    - -c
    - import urllib.request as web; web.urlopen("http://127.0.0.1:8080/healthz", timeout=5)
  interval: 15s
  start_period: 60s

services:
  database:
    image: timescale/timescaledb:2.29.2-pg17
    restart: unless-stopped
    logging: *logging
    shm_size: 256mb
    environment:
      POSTGRES_PASSWORD: ${PACKLIFE_POSTGRES_PASSWORD:?}
      TIMESCALEDB_TELEMETRY: "off"
    ports: ["127.0.0.1:${PACKLIFE_DATABASE_PORT:?}:5432"]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, which the image's first, temporary server does not answer.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, postgres]
      interval: 5s
      start_period: 120s

  broker:
    image: eclipse-mosquitto:2.0.22
    user: ${PACKLIFE_USER:?}
    restart: unless-stopped
    logging: *logging
    command: [sh, /fleet/mosquitto/broker.sh, 0.0.0.0]
    ulimits: {nofile: 65536}  # a connection for each pack
    ports:
      - ${PACKLIFE_DEVICE_BIND:?}:${PACKLIFE_DEVICE_PORT:?}:${PACKLIFE_DEVICE_PORT:?}
      - 127.0.0.1:${PACKLIFE_SERVICE_PORT:?}:${PACKLIFE_SERVICE_PORT:?}
    volumes: ["${PACKLIFE_HOME:?}/mosquitto:/fleet/mosquitto:ro"]
    healthcheck:
      test: [CMD, pidof, mosquitto]
      interval: 10s

  setup:
    <<: *packlife
    build: {context: ., dockerfile: deploy/Dockerfile}
    pull_policy: build
    restart: "no"
    command: [packlife, provision]
    environment:
      <<: *environment
      PACKLIFE_ADMIN_DATABASE_URL: postgresql://postgres:${PACKLIFE_POSTGRES_PASSWORD:?}@database:5432/postgres
      PACKLIFE_READER_PASSWORD: ${PACKLIFE_READER_PASSWORD:?}
    depends_on:
      database: {condition: service_healthy}

  ingest:
    <<: *packlife
    command: [packlife, ingest, --share, packlife, --listen, 0.0.0.0, --metrics-port, "8080"]
    environment: *environment
    volumes: ["${PACKLIFE_HOME:?}/service:/fleet/service:ro"]
    healthcheck: *healthcheck

  analysis:
    <<: *packlife
    command: [packlife, analyze, --listen, 0.0.0.0, --metrics-port, "8080"]
    environment:
      <<: *environment
      PACKLIFE_KEEP_DAYS: ${PACKLIFE_KEEP_DAYS:-}
    healthcheck: *healthcheck

  pages:
    <<: *packlife
    command: [packlife, pages, --listen, 0.0.0.0, --http-port, "8080"]
    environment:
      <<: *environment
      PACKLIFE_PAGES_PASSWORD: ${PACKLIFE_PAGES_PASSWORD:?}
    ports: ["127.0.0.1:${PACKLIFE_PAGES_PORT:-8080}:8080"]
    healthcheck: *healthcheck

  grafana:
    image: grafana/grafana:11.6.1
    restart: unless-stopped
    logging: *logging
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${PACKLIFE_GRAFANA_PASSWORD:?}
      GF_USERS_ALLOW_SIGN_UP: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /dashboards/${PACKLIFE_LANGUAGE:-en}/fleet.json
      GF_SERVER_ROOT_URL: ${GF_SERVER_ROOT_URL:-http://localhost:3000}
      GF_SMTP_ENABLED: ${GF_SMTP_ENABLED:-false}
      GF_SMTP_HOST: ${GF_SMTP_HOST:-}
      GF_SMTP_USER: ${GF_SMTP_USER:-}
      GF_SMTP_PASSWORD: ${GF_SMTP_PASSWORD:-}
      GF_SMTP_FROM_ADDRESS: ${GF_SMTP_FROM_ADDRESS:-}
      PACKLIFE_READER_PASSWORD: ${PACKLIFE_READER_PASSWORD:?}
      PACKLIFE_ALERT_EMAIL: ${PACKLIFE_ALERT_EMAIL:-}
      PACKLIFE_ALERT_WEBHOOK: ${PACKLIFE_ALERT_WEBHOOK:-}
      PACKLIFE_ALERT_TELEGRAM_TOKEN: ${PACKLIFE_ALERT_TELEGRAM_TOKEN:-}
    ports: ["127.0.0.1:${PACKLIFE_GRAFANA_PORT:-3000}:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ${PACKLIFE_HOME:?}/grafana:/etc/grafana/provisioning:ro
      - ./deploy/dashboards:/dashboards:ro
    depends_on:
      setup: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 15s
      start_period: 60s

  demo:
    <<: *packlife
    profiles: [demo]
    restart: "no"
    command: [packlife-demo]
    environment: *environment
    volumes:
      - ${PACKLIFE_HOME:?}/service:/fleet/service:ro
      - ${PACKLIFE_HOME:?}/authority:/fleet/authority:ro

volumes:
  database:
  grafana:
