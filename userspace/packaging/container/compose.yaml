# An application that shares the daemon's socket. See docs/containers.md.
services:
  atomik:
    image: atomik
    environment:
      ATOMIK_SOCKET: /run/atomik/atomik.sock
    volumes: [atomik-sock:/run/atomik, atomik-data:/data]
    command: ["--banks", "4", "--data", "/data", "--table", "jobs=256"]
    read_only: true
    cap_drop: [ALL]
    network_mode: none

  # Put your own image here. This one runs the CLI, as another user than the daemon.
  app:
    image: atomik
    entrypoint: ["atomik", "load", "jobs", "0", "0xff"]
    user: "1000:1000"
    environment:
      ATOMIK_SOCKET: /run/atomik/atomik.sock
    volumes: ["atomik-sock:/run/atomik:ro"]
    network_mode: none
    depends_on: [atomik]
    # The socket appears a moment after the daemon's container starts.
    restart: on-failure

volumes:
  atomik-sock:
  atomik-data:
