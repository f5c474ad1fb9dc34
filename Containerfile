# The image of atomikd, atomik and atomik-operator. See docs/containers.md.
#
#   docker build -f Containerfile -t atomik .
#
# `make image` lays the files out itself, and passes them in place of the first stage.

FROM rust:1.85 AS files
COPY . /src
RUN /src/userspace/packaging/container/lay-out /image

FROM scratch
COPY --from=files /image/root/ /
COPY --from=files --chown=65532:65532 /image/data/ /data/
LABEL org.opencontainers.image.title=atomik org.opencontainers.image.licenses=MIT
ENV PATH=/usr/bin ATOMIK_SOCKET=/tmp/atomik.sock
USER 65532:65532
# Whoever has the socket's volume may connect, whatever its user.
ENTRYPOINT ["atomikd", "--in-process", "--socket-mode=0666"]
