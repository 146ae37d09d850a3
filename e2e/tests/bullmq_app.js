// A BullMQ worker and its producer: `node bullmq_app.js PACKAGE PORT QUEUE ORDER [JSON]`.
// Its job is that of job_libraries.py: it notes which pod has it, and runs until its path exists.
const fs = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");

const [library, port, name, order, json = "{}"] = process.argv.slice(2);
const { Queue, Worker } = require(library);
const connection = new Redis({ host: "127.0.0.1", port, maxRetriesPerRequest: null });

async function job({ data: { gate } }) {
  fs.appendFileSync(`${gate}.pods`, `${process.env.HOSTNAME}\n`);
  while (!fs.existsSync(gate)) await sleep(50);
  fs.writeFileSync(`${gate}.done`, "");
}

function work() {
  const options = { connection, name: process.env.HOSTNAME, stalledInterval: 500, lockDuration: 300_000 };
  const worker = new Worker(name, job, options);
  process.on("SIGTERM", () => worker.close().then(() => process.exit()));
}

const orders = {
  add: (queue, { gate, ...options }) => queue.add("job", { gate }, options),
  resume: (queue) => queue.resume(),
  counts: (queue) => queue.getJobCounts(),
  async addPaused(queue, { gate }) {
    await queue.pause();
    await orders.add(queue, { gate });
  },
  async addAndDie(queue, { gate }) {
    await orders.add(queue, { gate });
    // It exits with the job in hand, and its lock lapses at once.
    const worker = new Worker(name, null, { connection, name: "gone", lockDuration: 1 });
    return (await worker.getNextJob("token")).id;
  },
};

if (order === "work") {
  work();
} else {
  orders[order](new Queue(name, { connection }), JSON.parse(json)).then((reply) => {
    fs.writeSync(1, JSON.stringify(reply ?? null));
    process.exit();
  });
}
