# sparkgres and a PostgreSQL with sample data, to try on one machine:
#
#   docker compose -f docker/compose.yaml up --wait
#
# There is no token, so the ports are published on loopback only.
name: sparkgres

services:
  postgres:
    image: postgres:17
    environment:
      POSTGRES_DB: shop
      POSTGRES_USER: shop
      POSTGRES_PASSWORD: sample
    volumes:
      - ./sample.sql:/docker-entrypoint-initdb.d/sample.sql:ro
    healthcheck:
      # Over TCP, which opens only once the sample data is in.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=shop]
      interval: 2s
      retries: 60

  sparkgres:
    image: sparkgres
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      SPARKGRES_ALLOW_ANONYMOUS: "true"
      SPARKGRES_ALLOW_HOST: postgres:5432
      SPARKGRES_DATABASE: shop=postgresql://shop:sample@postgres:5432/shop
      SPARKGRES_HTTP_LISTEN: 0.0.0.0:15080
    ports:
      - 127.0.0.1:15002:15002
      - 127.0.0.1:15080:15080
    depends_on:
      postgres:
        condition: service_healthy
    cap_drop: [ALL]
    # Longer than --drain-timeout.
    stop_grace_period: 30s
