// Sends its arguments as one command, through ioredis with its default settings.
const Redis = require("ioredis");

const client = new Redis(process.env.ATOMIK_SOCKET).on("error", () => {});
client
  .call(...process.argv.slice(2))
  .then(console.log)
  .finally(() => client.disconnect());
