# Drives Sidekiq: see drivers.py for the protocol. Under `sidekiq -r` it is a real worker process.
require "json"
require "sidekiq"
require "sidekiq/api"

SETTINGS = JSON.parse(ENV.fetch("SETTINGS"))
ENDINGS = Thread::Queue.new
ENDED = Thread::Queue.new
BEATING = Mutex.new

redis = {url: "redis://127.0.0.1:#{SETTINGS["port"]}/0"}
redis[:namespace] = SETTINGS["prefix"] if SETTINGS["prefix"]
Sidekiq.configure_client { |config| config.redis = redis }

class Job
  include Sidekiq::Worker

  def perform(*)
    ending = ENDINGS.pop
    ENDED << ending
    raise "as ordered" if ending == :fail
  end
end

module Orders
  extend self

  def add(count: 1, delay: nil, queue: SETTINGS["queue"], size: 0)
    # The arguments name a queue too, which must not mislead a reader.
    job = {"class" => Job, "queue" => queue, "args" => [{"queue" => "jobs"}, "x" * size]}
    job["at"] = Time.now.to_f + delay if delay
    count.times { Sidekiq::Client.push(job.dup) }
    nil
  end

  def promote
    delayed.each { |job| job.add_to_queue if job.score <= Time.now.to_f }
    nil
  end

  def counts(now:)
    name = SETTINGS["queue"]
    due = delayed.count { |job| job.queue == name && job.score <= now }
    running = Sidekiq::Workers.new.count do |_, _, work|
      (work.respond_to?(:queue) ? work.queue : work["queue"]) == name
    end
    {backlog: Sidekiq::Queue.new(name).size + due + running, pending: running}
  end

  # A process takes jobs by itself, and tells of them at a heartbeat.
  def take
    sleep 0.01 until ENDINGS.num_waiting == SETTINGS["slots"] || waiting.zero?
    beat
  end

  def beat
    sleep 0.01 until Sidekiq::CLI.instance.launcher
    Sidekiq::CLI.instance.launcher.send(:heartbeat)
    nil
  end

  # Holds back heartbeats, as if the next one were far off.
  def mute(on: true) = BEATING.synchronize { $muted = on }

  def held = ENDINGS.num_waiting

  def finish = end_one(:finish)

  def fail = end_one(:fail)

  def obey
    $stdin.each_line do |line|
      arguments = JSON.parse(line, symbolize_names: true)
      $stdout.syswrite("=#{JSON.generate(public_send(arguments.delete(:order), **arguments))}\n")
    end
  end

  private

  def delayed = Sidekiq::ScheduledSet.new.to_a + Sidekiq::RetrySet.new.to_a

  def waiting = SETTINGS["serves"].sum { |name| Sidekiq::Queue.new(name).size }

  def end_one(how)
    return if held.zero?
    ENDINGS << how
    ENDED.pop
    take
  end
end

Sidekiq.configure_server do |config|
  require "sidekiq/launcher"
  # Tests say when due jobs are enqueued.
  Sidekiq::Scheduled::Poller.prepend(Module.new { def enqueue = nil })
  Sidekiq::Launcher.prepend(Module.new { def heartbeat = BEATING.synchronize { super unless $muted } })
  config.redis = redis
  config.on(:startup) { Thread.new { Orders.obey }.abort_on_exception = true }
end
Orders.obey unless Sidekiq.server?
