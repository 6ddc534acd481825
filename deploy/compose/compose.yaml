# One arcgate on SQLite, for a TLS-terminating proxy on the same host. Edit arcgate.toml,
# write secrets/client-secret (docs/deploying.md), then: docker compose up --build -d
name: arcgate
services:
  arcgate:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:9090:9090
    volumes:
      - ./arcgate.toml:/etc/arcgate/arcgate.toml:ro
      - data:/var/lib/arcgate
    secrets: [client-secret]
    # The image has no shell, so this must be CMD and not CMD-SHELL.
    healthcheck:
      test: [CMD, arcgate, health]
      interval: 10s
      timeout: 10s
      start_period: 10s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than shutdown.timeout.
    stop_grace_period: 35s
volumes:
  data:
secrets:
  client-secret:
    file: ./secrets/client-secret
