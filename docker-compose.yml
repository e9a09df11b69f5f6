x-gmcp: &gmcp
  build: .
  restart: unless-stopped
  stop_grace_period: 30s
  environment: &settings
    GMCP_DATABASE_URL: postgresql://gmcp@postgres:5432/gmcp
    # Not in the URL, where a / or an @ would need escaping.
    PGPASSWORD: ${POSTGRES_PASSWORD:-gmcp}
    GMCP_REDIS_URL: redis://redis:6379/0
    GMCP_CACHE_MB: ${GMCP_CACHE_MB:-2048}
    GMCP_LOG_LEVEL: ${GMCP_LOG_LEVEL:-info}
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: gmcp
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-gmcp}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, gmcp]
      interval: 2s
      retries: 30

  # Everything in Redis can be rebuilt, so it keeps nothing on disk.
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, "", --appendonly, "no"]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
      retries: 30

  migrate:
    <<: *gmcp
    restart: "no"
    command: [gmcp, migrate]
    depends_on:
      postgres: {condition: service_healthy}

  api:
    <<: *gmcp
    command: [gmcp, serve, --workers, "2", --arms, "a,b,c"]
    environment:
      <<: *settings
      GMCP_HOST: 0.0.0.0
      GMCP_API_KEYS: "${GMCP_API_KEYS:-}"
      # Safe only while the port below stays on loopback. Keys, once set, always apply.
      GMCP_ALLOW_UNAUTHENTICATED: "${GMCP_ALLOW_UNAUTHENTICATED:-true}"
      GMCP_ALLOWED_HOSTS: "api,${GMCP_ALLOWED_HOSTS:-}"
      GMCP_CORS_ORIGINS: "${GMCP_CORS_ORIGINS:-}"
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 5s
      start_period: 60s

  worker:
    <<: *gmcp
    command: [gmcp, worker]
    # Its niceness counts only within its container. This is the weight of that niceness; the others have 1024.
    cpu_shares: 110

volumes:
  postgres:
