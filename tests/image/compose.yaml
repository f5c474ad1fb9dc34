# The shortest service that users write, beside an application with an image of its own.
services:
  atomik:
    image: atomik
    volumes: [atomik-sock:/tmp]
    command: ["--socket", "/tmp/atomik.sock", "--banks", "4"]
  app:
    image: application
    user: "1000:1000"
    environment: {ATOMIK_SOCKET: /shared/atomik.sock}
    volumes: [atomik-sock:/shared]
volumes:
  atomik-sock:
