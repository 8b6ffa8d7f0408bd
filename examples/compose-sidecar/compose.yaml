# An agent behind a long-lived crackbox. README.md says how to run it.
services:
  crackbox:
    image: ${CRACKBOX_IMAGE:-crackbox:latest}
    # --clients keeps the outside network from using the proxy.
    command: >-
      serve --policy /policy.toml --bundle /public/ca-bundle.pem
      --listen :3128 --clients 198.18.254.0/28
      --dns-listen 198.18.254.2:53 --dns-answer 198.18.254.2
      --transparent :80 --transparent :443
    environment:
      API_KEY_FILE: /run/secrets/api-key
    secrets: [api-key]
    volumes:
      - ./policy.toml:/policy.toml:ro
      - data:/data
      - public:/public
    networks:
      inside: {ipv4_address: 198.18.254.2}
      outside: {}
    sysctls:
      net.ipv4.ip_forward: 0
      net.ipv4.ip_unprivileged_port_start: 0
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges]
    restart: unless-stopped
    healthcheck:
      test: [CMD, crackbox, health, "198.18.254.2:3128"]
      interval: 2s

  agent:
    image: ${AGENT_IMAGE:-curlimages/curl}
    command: [sh, -c, 'curl -sS -H "x-api-key: $$API_KEY" https://api.example.com/']
    depends_on:
      crackbox: {condition: service_healthy}
    environment:
      API_KEY: placeholder-for-the-agent
      https_proxy: http://198.18.254.2:3128
      http_proxy: http://198.18.254.2:3128
      SSL_CERT_FILE: /public/ca-bundle.pem
      CURL_CA_BUNDLE: /public/ca-bundle.pem
      NODE_EXTRA_CA_CERTS: /public/ca-bundle.pem
      REQUESTS_CA_BUNDLE: /public/ca-bundle.pem
    volumes:
      - public:/public:ro
    networks: [inside]
    dns: 198.18.254.2
    cap_drop: [NET_RAW, NET_ADMIN]
    security_opt: [no-new-privileges]

networks:
  inside:
    internal: true
    driver_opts:
      # Otherwise the host's services answer at the gateway's address.
      com.docker.network.bridge.inhibit_ipv4: "true"
    ipam:
      config: [{subnet: 198.18.254.0/28}]
  outside: {}

volumes:
  data: {}
  public: {}

secrets:
  api-key: {file: ./api-key.txt}
