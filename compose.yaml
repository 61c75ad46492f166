# a2bas on Postgres, with jobs in a container of their own. See docs/deployment.md.
name: a2bas

x-a2bas: &a2bas
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  environment:
    A2BAS_API_KEY: ${A2BAS_API_KEY:?set A2BAS_API_KEY to a long random secret}
    A2BAS_DATABASE_URL: postgresql://a2bas@postgres/a2bas
    # Apart from the URL, so that the password needs no escaping.
    PGPASSWORD: &password ${POSTGRES_PASSWORD:-a2bas}
  volumes:
    - kernels:/data
    # Jobs and uploads list their memory here, so all containers keep to one budget.
    - tmp:/tmp
  networks: [default, database]
  depends_on:
    postgres:
      condition: service_healthy

services:
  server:
    <<: *a2bas
    command: [serve, --host, 0.0.0.0, --job-workers, "0"]
    ports:
      - 127.0.0.1:8000:8000

  worker:
    <<: *a2bas
    command: [worker]
    # The image's check asks for an HTTP route, and a worker serves none.
    healthcheck:
      disable: true

  postgres:
    # The same major version as pg_dump in the Dockerfile.
    image: docker.io/library/postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: a2bas
      POSTGRES_PASSWORD: *password
    volumes:
      - postgres:/var/lib/postgresql/data
    networks: [database]
    healthcheck:
      # Over TCP: while it first sets itself up, Postgres answers on its socket alone.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, a2bas]
      interval: 3s
      retries: 20

networks:
  database:
    internal: true

volumes:
  kernels:
  tmp:
  postgres:
