# From the root of the source tree: docker build -f deploy/kubernetes/Dockerfile -t freshet .

FROM debian:12-slim AS build
WORKDIR /source
COPY . .
RUN scripts/build-deb --output /freshet.deb

FROM debian:12-slim
COPY --from=build /freshet.deb /tmp/freshet.deb
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        /tmp/freshet.deb librte-meta-net ibverbs-providers \
    && rm -rf /tmp/freshet.deb /var/lib/apt/lists/*
COPY deploy/kubernetes/run-shard /usr/local/bin/run-shard
ENTRYPOINT ["freshet"]
