# A host and three sites. `make up` writes their tokens to .env and starts them.
# docs/guides/running.md says more.
# `make up-replicas` starts the `replicas` profile instead: PostgreSQL, two replicas and a balancer.
# For Redis clients, set HOST_REDIS_PORT or BALANCER_REDIS_PORT to the port to publish. Without
# them nothing listens on a container's 6379, and Docker maps it to a free port on loopback.

x-server: &server
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
  restart: unless-stopped
  # A server stops within 14 seconds, and a site, which makes a last push, within 22.
  stop_grace_period: 25s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-site: &site
  <<: *server
  # This also stops the sites first, while the host can still take their last push.
  depends_on:
    host:
      condition: service_healthy

x-replica: &replica
  <<: *server
  profiles: [replicas]
  environment:
    SKETCHD_TOKEN: ${ADMIN_TOKEN:?run make up}
    SKETCHD_DATABASE_URL: postgresql://sketchd:${DATABASE_PASSWORD:-}@postgres:5432/sketchd
    SKETCHD_REDIS_PORT: ${BALANCER_REDIS_PORT:+6379}
  depends_on:
    postgres:
      condition: service_healthy

services:
  host:
    <<: *server
    environment:
      SKETCHD_TOKEN: ${ADMIN_TOKEN:?run make up}
      SKETCHD_TOKENS: |
        ${NORTH_PUSH_TOKEN:?run make up} push:north
        ${SOUTH_PUSH_TOKEN:?run make up} push:south
        ${WEST_PUSH_TOKEN:?run make up} push:west
      SKETCHD_REDIS_PORT: ${HOST_REDIS_PORT:+6379}
    ports: ["127.0.0.1:8000:8000", "127.0.0.1:${HOST_REDIS_PORT:-}:6379"]
    volumes: ["host:/data"]

  north:
    <<: *site
    command: [serve, --upstream, "http://host:8000", --site-id, north, --push-interval, "1"]
    environment:
      SKETCHD_TOKEN: ${ADMIN_TOKEN:?run make up}
      SKETCHD_UPSTREAM_TOKEN: ${NORTH_PUSH_TOKEN:?run make up}
    ports: ["127.0.0.1:8001:8000"]
    volumes: ["north:/data"]

  south:
    <<: *site
    command: [serve, --upstream, "http://host:8000", --site-id, south, --push-interval, "1"]
    environment:
      SKETCHD_TOKEN: ${ADMIN_TOKEN:?run make up}
      SKETCHD_UPSTREAM_TOKEN: ${SOUTH_PUSH_TOKEN:?run make up}
    ports: ["127.0.0.1:8002:8000"]
    volumes: ["south:/data"]

  west:
    <<: *site
    command: [serve, --upstream, "http://host:8000", --site-id, west, --push-interval, "1"]
    environment:
      SKETCHD_TOKEN: ${ADMIN_TOKEN:?run make up}
      SKETCHD_UPSTREAM_TOKEN: ${WEST_PUSH_TOKEN:?run make up}
    ports: ["127.0.0.1:8003:8000"]
    volumes: ["west:/data"]

  postgres:
    image: postgres:16-bookworm
    profiles: [replicas]
    restart: unless-stopped
    security_opt: ["no-new-privileges:true"]
    environment:
      POSTGRES_USER: sketchd
      # Optional here, so that the other services do without it. The image refuses an empty one.
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:-}
    healthcheck:
      # Over TCP, since the server that the image runs while setting up has only a Unix socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, sketchd]
      interval: 2s
      retries: 30
    volumes: ["postgres:/var/lib/postgresql/data"]

  replica-a: *replica
  replica-b: *replica

  balancer:
    image: haproxy:3.2
    profiles: [replicas]
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    environment:
      LISTEN: ":8000"
      REPLICA_A: replica-a:8000
      REPLICA_B: replica-b:8000
      REDIS_LISTEN: ${BALANCER_REDIS_PORT:+:6379}
      REDIS_A: replica-a:6379
      REDIS_B: replica-b:6379
    depends_on:
      replica-a:
        condition: service_healthy
      replica-b:
        condition: service_healthy
    ports: ["127.0.0.1:8010:8000", "127.0.0.1:${BALANCER_REDIS_PORT:-}:6379"]
    volumes: ["./deploy/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]

volumes:
  postgres:
  host:
  north:
  south:
  west:
