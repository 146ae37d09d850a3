<?php
// Drives Laravel's queue: see drivers.py for the protocol.
require 'Illuminate/Queue/autoload.php';

use Illuminate\Container\Container;
use Illuminate\Queue\RedisQueue;
use Illuminate\Redis\RedisManager;
use Illuminate\Support\Carbon;

const RETRY_AFTER = 3600;

$settings = json_decode(getenv('SETTINGS'), true);
$address = ['host' => '127.0.0.1', 'port' => $settings['port']];
$config = $settings['cluster'] ? ['clusters' => ['default' => [$address]]] : ['default' => $address];
$config['options'] = ['prefix' => $settings['prefix'] ?? ''];
$container = new Container();
$redis = new RedisManager($container, 'phpredis', $config);
$queue = new RedisQueue($redis, $settings['queue'], 'default', RETRY_AFTER);
$queue->setContainer($container);
$held = [];
$later = []; // size() counts delayed jobs too, so these are taken off

while ($line = fgets(STDIN)) {
    $order = json_decode($line, true);
    $reply = null;
    switch ($order['order']) {
        case 'add':
            for ($n = 0; $n < ($order['count'] ?? 1); $n++) {
                $data = str_repeat('x', $order['size'] ?? 0);
                if (isset($order['delay'])) {
                    $queue->later($order['delay'], 'Job', $data);
                    $later[] = time() + $order['delay'];
                } else {
                    $queue->push('Job', $data);
                }
            }
            break;
        case 'take':
            if ($job = $queue->pop()) {
                $held[] = $job;
            }
            break;
        case 'finish':
            array_shift($held)?->delete();
            break;
        case 'fail':
            array_shift($held)?->release();
            break;
        case 'recover': // as a worker would, once the reservations have run out
            Carbon::setTestNow(Carbon::now()->addSeconds(RETRY_AFTER + 1));
            $queue->migrateExpiredJobs($queue->getQueue(null) . ':reserved', $queue->getQueue(null));
            Carbon::setTestNow();
            break;
        case 'held':
            $reply = count($held);
            break;
        case 'counts':
            $notDue = array_filter($later, fn ($at) => $at > $order['now']);
            $reply = ['backlog' => $queue->size() - count($notDue)];
            break;
        default:
            throw new Exception("unknown order {$order['order']}");
    }
    echo '=', json_encode($reply), "\n";
}
