// Drives Bull or BullMQ: see drivers.py for the protocol.
const readline = require("node:readline");
const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");

const { library, port, queue: name, prefix, host, cluster } = JSON.parse(process.env.SETTINGS);
const address = { host: "127.0.0.1", port };
const options = { maxRetriesPerRequest: null, enableReadyCheck: false };
const connect = () =>
  cluster ? new Redis.Cluster([address], { redisOptions: options }) : new Redis({ ...address, ...options });
const common = prefix ? { prefix } : {};
const HOUR = 3600_000;

function bull() {
  const settings = { lockDuration: HOUR, stalledInterval: 1 };
  const queue = new (require("bull"))(name, { ...common, createClient: connect, settings });
  return {
    queue,
    add: (opts) => queue.add({}, opts),
    take: () => queue.moveToActive(),
    finish: (job) => job.moveToCompleted("", false, true),
    fail: (job) => job.moveToFailed(new Error("as ordered")),
    promote: () => require("bull/lib/scripts").updateDelaySet(queue, Date.now()),
    recover: () => queue.moveUnlockedJobsToWait(),
  };
}

function bullmq() {
  const { Queue, Worker } = require(library);
  const queue = new Queue(name, { ...common, connection: connect() });
  const worker = new Worker(name, null, {
    ...common,
    connection: connect(),
    name: host ?? undefined,
    lockDuration: HOUR,
    stalledInterval: 1,
  });
  return {
    queue,
    add: (opts) => queue.add("job", {}, opts),
    take: () => worker.getNextJob("token", { block: false }),
    finish: (job) => job.moveToCompleted("", "token", false),
    fail: (job) => job.moveToFailed(new Error("as ordered"), "token", false),
    promote: () => {}, // taking does that
    recover: () => worker.moveStalledJobsToWait(),
  };
}

const driver = library === "bull" ? bull() : bullmq();
const { queue } = driver;
const held = [];

const orders = {
  async add({ count = 1, delay, priority }) {
    const opts = { attempts: 2, priority, delay: delay === undefined ? 0 : Math.max(1, delay * 1000) };
    for (let n = 0; n < count; n++) await driver.add(opts);
    await sleep(3); // a delay of 0 stands for one that has just passed
  },
  async addFlow({ children }) {
    const job = { name: "job", queueName: name };
    const flows = new (require(library).FlowProducer)({ ...common, connection: connect() });
    await flows.add({ ...job, children: Array(children).fill(job) });
  },
  async take() {
    const job = await driver.take();
    if (job) held.push(job);
  },
  async finish() {
    if (held.length) await driver.finish(held.shift());
  },
  async fail() {
    if (held.length) await driver.fail(held.shift());
  },
  async promote() {
    await driver.promote();
  },
  async recover() {
    for (let pass = 0; pass < 2; pass++) {
      await sleep(3); // the first marks the jobs, and the second moves them
      await driver.recover();
    }
  },
  async pause() {
    await queue.pause(false, true);
  },
  async resume() {
    await queue.resume();
  },
  held: () => held.map((job) => job.id),
  async counts({ now }) {
    const counts = await queue.getJobCounts();
    const due = (await queue.getDelayed()).filter((job) => job.timestamp + job.opts.delay <= now * 1000);
    const lag = (await queue.isPaused()) ? 0 : counts.waiting + (counts.prioritized ?? 0) + due.length;
    return { backlog: lag + counts.active, pending: counts.active };
  },
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { order, ...rest } = JSON.parse(line);
    console.log("=" + JSON.stringify((await orders[order](rest)) ?? null));
  }
  process.exit();
})();
