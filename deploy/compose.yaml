# Untested: this file has not been run.
# A lab set-up, whose unguarded APIs are published on the host's loopback alone:
#   PFDF_ADMIN_TOKEN=$(openssl rand -hex 32) REDIS_PASSWORD=$(openssl rand -hex 32) docker compose -f deploy/compose.yaml up

services:
  pfdf:
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [serve, --insecure]
    environment:
      PFDF_REDIS_URL: redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD}@redis:6379
      PFDF_ADMIN_TOKEN: ${PFDF_ADMIN_TOKEN:?set PFDF_ADMIN_TOKEN}
    ports: ["127.0.0.1:8080:8080"]
    depends_on:
      redis: {condition: service_healthy}
    healthcheck:
      test: [CMD, pfdf, status]
      interval: 15s
    stop_grace_period: 30s
    restart: unless-stopped

  redis:
    image: redis:7
    command: [--appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction, --requirepass, "${REDIS_PASSWORD}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD}
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 2s
    volumes: [store:/data]
    restart: unless-stopped

volumes:
  store:
