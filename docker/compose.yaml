# From the folder that holds your data:
#   BACE_USER=$(id -u):$(id -g) docker compose -f <repository>/docker/compose.yaml run --rm cuda doctor
x-common: &common
  user: ${BACE_USER:-1000:1000}
  volumes:
    # A relative path would start from this file's folder, not from the user's.
    - type: bind
      source: ${PWD:?set the variable PWD to the folder that holds your data}
      target: /data
    - cache:/cache

services:
  cuda:
    <<: *common
    image: bace-gpu:cuda
    build: {context: .., dockerfile: docker/Dockerfile, target: cuda}
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}
  cpu:
    <<: *common
    image: bace-gpu:cpu
    build: {context: .., dockerfile: docker/Dockerfile, target: cpu}

volumes:
  cache:
