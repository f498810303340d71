# The centre of a network: broker, database, API and estimators. docs/deployment.md says how to start it.
name: ravenwatch

x-ravenwatch: &ravenwatch
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  depends_on:
    database: { condition: service_healthy }
    broker: { condition: service_started }
  # The passwords are read from their files, so that `docker inspect` does not show them.
  entrypoint:
    - sh
    - -c
    - >-
      export PGPASSWORD=$$(cat /run/secrets/database.password)
      RAVENWATCH_BROKER_PASSWORD=$$(cat /run/secrets/broker.password);
      exec ravenwatch "$$@"
    - ravenwatch

services:
  api:
    <<: *ravenwatch
    command: [serve, --host, 0.0.0.0]
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["./hub.toml:/site/observatory.toml:ro", "api:/data"]
    secrets: [ca.pem, database.password, { source: api.password, target: broker.password }]

  estimator:
    <<: *ravenwatch
    command: [serve, --role, estimator, --port, "8000"]
    deploy: { replicas: 2 }
    volumes: ["./hub.toml:/site/observatory.toml:ro"]
    secrets: [ca.pem, database.password, { source: estimator.password, target: broker.password }]

  broker:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["8883:8883"]
    volumes: ["./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro", "broker:/mosquitto/data"]
    secrets: [broker.pem, broker.key, users, acl]
    # Mosquitto wants its passwords hashed, in files of its own.
    command:
      - sh
      - -ec
      - |
        rm -rf /mosquitto/secrets
        cp -rL /run/secrets /mosquitto/secrets
        chmod -R go-rwx /mosquitto/secrets
        mosquitto_passwd -U /mosquitto/secrets/users
        chown -R mosquitto:mosquitto /mosquitto/secrets /mosquitto/data
        exec mosquitto -c /mosquitto/config/mosquitto.conf

  database:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: ravenwatch
      POSTGRES_PASSWORD_FILE: /run/secrets/database.password
    volumes: ["database:/var/lib/postgresql/data"]
    secrets: [database.password]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, ravenwatch]
      interval: 5s
      retries: 30

volumes: { api: {}, broker: {}, database: {} }

secrets:
  acl: { file: secrets/acl }
  api.password: { file: secrets/api.password }
  broker.key: { file: secrets/broker.key }
  broker.pem: { file: secrets/broker.pem }
  ca.pem: { file: secrets/ca.pem }
  database.password: { file: secrets/database.password }
  estimator.password: { file: secrets/estimator.password }
  users: { file: secrets/users }
