# pfdf with a Redis server of its own, for a lab. Its unguarded APIs are published only on the host's loopback.
# docs/install.md has the steps.
#
# Untested with Docker: `docker compose up` has not been run. `docker compose config` accepts this file, and the tests
# run both services' commands and health checks, outside containers, against a real redis-server.
#
# Both scripts keep REDIS_PASSWORD out of every command line. They spell each of its bytes in hexadecimal, so it may
# have any character. Compose turns $$ into $.

services:
  pfdf:
    build: {context: .., dockerfile: deploy/Dockerfile}
    # The store's URL goes into a file, so that `docker compose exec pfdf pfdf backup` finds it too.
    entrypoint:
      - sh
      - -ec
      - |
        escaped=$$(printf %s "$$REDIS_PASSWORD" | od -An -v -tx1 | tr -d '\n' | tr ' ' %)
        (umask 077; printf 'redis_url = "redis://:%s@redis:6379"\n' "$$escaped" > "$$PFDF_CONFIG")
        exec pfdf "$$@"
      - pfdf
    command: [serve, --insecure]
    environment:
      PFDF_CONFIG: /tmp/pfdf.toml
      PFDF_ADMIN_TOKEN: ${PFDF_ADMIN_TOKEN:?set PFDF_ADMIN_TOKEN}
      REDIS_PASSWORD: ${REDIS_PASSWORD:?set REDIS_PASSWORD}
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
    user: redis  # The image leaves root by itself only if the command is redis-server.
    # `redis-server -` reads its configuration from standard input.
    command:
      - sh
      - -ec
      - |
        escaped=$$(printf %s "$$REDIS_PASSWORD" | od -An -v -tx1 | tr -d '\n' | sed 's/ /\\x/g')
        exec redis-server - <<END
        port 6379
        appendonly yes
        appendfsync always
        maxmemory-policy noeviction
        requirepass "$$escaped"
        END
    environment:
      REDIS_PASSWORD: ${REDIS_PASSWORD:?set REDIS_PASSWORD}
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set REDIS_PASSWORD}  # redis-cli reads the password from here.
    healthcheck:
      test: [CMD-SHELL, "redis-cli -p 6379 ping | grep -q PONG"]
      interval: 2s
    volumes: [store:/data]
    restart: unless-stopped

volumes:
  store:
