# Three nodes on one machine. In this folder: docker compose up --detach
x-node: &node
  image: ${COVEY_IMAGE:-covey}
  depends_on: { secrets: { condition: service_completed_successfully } }
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  # Longer than Covey's own wait for the requests in flight.
  stop_grace_period: 35s
  environment:
    COVEY_DATA_DIR: /var/lib/covey
    COVEY_KEY_FILE: /etc/covey/key
    COVEY_JOIN: a:7946,b:7946,c:7946
    COVEY_BOOTSTRAP_EXPECT: "3"
    COVEY_CONFIG: /covey.kdl
    COVEY_ADMIN_ADDR: 0.0.0.0:9090
    COVEY_ADMIN_TOKEN_FILE: /etc/covey/token
    # For commands that are run in the container.
    COVEY_TOKEN_FILE: /etc/covey/token

x-mounts:
  - &secrets secrets:/etc/covey:ro
  - &config ./covey.kdl:/covey.kdl:ro

services:
  # Makes the cluster key and the admin token, once.
  secrets:
    image: ${COVEY_IMAGE:-covey}
    network_mode: none
    working_dir: /etc/covey
    entrypoint: [sh, -ec, "for file in key token; do [ -e $$file ] || covey keygen --output $$file; done"]
    volumes: [secrets:/etc/covey]
  a:
    <<: *node
    command: [run, --name, a, --cluster-addr, "${COVEY_NET:-172.28.79}.11:7946"]
    networks: { cluster: { ipv4_address: "${COVEY_NET:-172.28.79}.11" } }
    ports: ["127.0.0.1:${COVEY_HTTP_A:-8081}:8080", "127.0.0.1:${COVEY_ADMIN_A:-9091}:9090"]
    volumes: [a:/var/lib/covey, *secrets, *config]
  b:
    <<: *node
    command: [run, --name, b, --cluster-addr, "${COVEY_NET:-172.28.79}.12:7946"]
    networks: { cluster: { ipv4_address: "${COVEY_NET:-172.28.79}.12" } }
    ports: ["127.0.0.1:${COVEY_HTTP_B:-8082}:8080", "127.0.0.1:${COVEY_ADMIN_B:-9092}:9090"]
    volumes: [b:/var/lib/covey, *secrets, *config]
  c:
    <<: *node
    command: [run, --name, c, --cluster-addr, "${COVEY_NET:-172.28.79}.13:7946"]
    networks: { cluster: { ipv4_address: "${COVEY_NET:-172.28.79}.13" } }
    ports: ["127.0.0.1:${COVEY_HTTP_C:-8083}:8080", "127.0.0.1:${COVEY_ADMIN_C:-9093}:9090"]
    volumes: [c:/var/lib/covey, *secrets, *config]

networks:
  cluster:
    ipam: { config: [{ subnet: "${COVEY_NET:-172.28.79}.0/24" }] }

volumes: { secrets: {}, a: {}, b: {}, c: {} }
