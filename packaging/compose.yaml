# NOT RUN: no container engine has started this file. It passes the Compose schema.
#
# Four members on one machine, for trying Rorqual. Their keys share a volume, and they use software enclaves.
# A software enclave does not protect against a malicious operator.
# Member I listens for clients on 127.0.0.1, at port 7001 + 10×I.
#   docker compose -f packaging/compose.yaml up --build

name: rorqual

x-container: &container
  image: rorqual:0.1.0
  pull_policy: never
  volumes: ["network:/var/lib/rorqual"]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits:
    core: 0

x-member: &member
  <<: *container
  depends_on:
    setup:
      condition: service_completed_successfully
  restart: unless-stopped
  # A member takes up to about 10 seconds to finish its requests and stop.
  stop_grace_period: 30s
  healthcheck:
    test: [CMD, rorqual, status]
    interval: 10s
    timeout: 5s
    start_period: 30s

services:
  # This service makes the network on the first start. The network's folder appears whole or not at all.
  setup:
    <<: *container
    pull_policy: build
    build:
      context: ..
      dockerfile: packaging/Dockerfile
    network_mode: none
    entrypoint: [sh, -euc]
    command:
      - |
        if [ -d network ]; then exit; fi
        rm -rf unfinished
        mkdir unfinished
        for member in member-0 member-1 member-2 member-3; do
          rorqual keygen "unfinished/$$member" --address "$$member:7000" --platform software --api 0.0.0.0:7001
        done
        rorqual genesis assemble unfinished/member-?/card.toml --out unfinished/genesis.toml
        for folder in unfinished/member-?; do
          rorqual join "$$folder" --genesis unfinished/genesis.toml
        done
        mv unfinished network

  member-0:
    <<: *member
    command: [run, network/member-0]
    ports: ["127.0.0.1:7001:7001"]

  member-1:
    <<: *member
    command: [run, network/member-1]
    ports: ["127.0.0.1:7011:7001"]

  member-2:
    <<: *member
    command: [run, network/member-2]
    ports: ["127.0.0.1:7021:7001"]

  member-3:
    <<: *member
    command: [run, network/member-3]
    ports: ["127.0.0.1:7031:7001"]

volumes:
  network:
