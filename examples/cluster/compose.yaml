# Two of each daemon on one database, behind HAProxy. README.md says how to run it.
x-replica: &replica
  image: ${CRACKBOX_IMAGE:-crackbox:latest}
  environment:
    DATABASE_URL: postgres://crackbox:${DATABASE_PASSWORD:?}@database/crackbox
    AUTH_SECRET: ${AUTH_SECRET:?}
    CRACKBOX_ADMIN_SECRET: ${CRACKBOX_ADMIN_SECRET:?}
    PROXYD_HMAC_SECRET: ${PROXYD_HMAC_SECRET:?}
    ARIZUKO_DATA_DIR: /tmp
  volumes: [./proxyd.toml:/proxyd.toml:ro, ./policy.toml:/policy.toml:ro]
  depends_on:
    database: {condition: service_healthy}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: [no-new-privileges]
  restart: on-failure

# The balancer uses names that only `cluster` has, since its address there is the one that replicas trust.
x-egress: &egress
  <<: *replica
  networks: {cluster: {aliases: [egress]}, outside: {}}
  command: >-
    serve --instance main --policy /policy.toml --listen :3128 --admin :3129
    --proxy-protocol 198.18.253.2/32 --advertise 198.18.253.130:3128

x-ingress: &ingress
  <<: *replica
  networks: {cluster: {aliases: [ingress]}, outside: {}}
  entrypoint: [proxyd, --instance, main, --config, /proxyd.toml]

services:
  crackbox-1: *egress
  crackbox-2: *egress
  proxyd-1: *ingress
  proxyd-2: *ingress

  balancer:
    image: ${HAPROXY_IMAGE:-haproxy:3.0}
    volumes: [./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro]
    ports: [127.0.0.1:8080:8080, 127.0.0.1:3129:3129]
    networks:
      cluster: {ipv4_address: 198.18.253.2}
      sandboxes: {ipv4_address: 198.18.253.130}
      outside: {}
    sysctls:
      net.ipv4.ip_forward: 0

  database:
    image: ${POSTGRES_IMAGE:-postgres:17}
    environment:
      POSTGRES_USER: crackbox
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?}
    volumes: [database:/var/lib/postgresql/data]
    networks: [cluster]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, crackbox]
      interval: 1s
      retries: 60

networks:
  cluster:
    internal: true
    ipam:
      config: [{subnet: 198.18.253.0/25, ip_range: 198.18.253.64/26}]
  # The balancer is the only way out of it.
  sandboxes:
    internal: true
    driver_opts:
      com.docker.network.bridge.inhibit_ipv4: "true"
    ipam:
      config: [{subnet: 198.18.253.128/25, ip_range: 198.18.253.192/26}]
  outside: {}

volumes:
  database: {}
