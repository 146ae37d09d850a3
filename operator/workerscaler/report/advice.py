"""What to do about each reason. docs/troubleshooting.md has a row for each."""

ADVICE = {
    "TargetNotFound": "Create the workload, or correct the kind and name in scaleTargetRef.",
    "TargetKindNotFound": "Install the kind, or correct apiVersion and kind in scaleTargetRef. Then"
    " name it in the chart's extraTargets.",
    "TargetForbidden": "Add the entry that the message gives to the chart's extraTargets, and run"
    " helm upgrade.",
    "TargetUnreadable": "If it lasts, check that the target sets its replicas, and that"
    " `kubectl get --subresource scale` can read it.",
    "TargetConflict": "Delete the other autoscaler, or set dryRun: true to watch beside it.",
    "SecretNotFound": "Create the Secret with that key in the scaler's namespace, or correct the"
    " reference to it.",
    "InvalidSpec": "Correct the field that the message names.",
    "RedisUnreachable": "Check the address, that Redis is up, and that no NetworkPolicy blocks the"
    " operator. A server that wants TLS needs rediss://.",
    "RedisAuthFailed": "Correct the password in the Secret, or redis.username. The operator reads"
    " the Secret again by itself.",
    "RedisTLSFailed": "Put the server's authority in ca.crt of the Secret in redis.tls.secretName,"
    " and use a host name that its certificate lists.",
    "RedisPermissionDenied": "Allow the command on the stream's key in the user's ACL.",
    "WrongKeyType": "Correct the name in streams, or the database number.",
    "ScaleFailed": "Let the operator patch the target's scale subresource, and check for an"
    " admission policy that refuses it.",
    "WatchRefused": "Give the operator its Role in this namespace again: helm upgrade does that.",
    "BudgetNotFound": "Create the ScalingBudget in this namespace, or correct budget.name.",
    "BudgetTooSmall": "Raise the ScalingBudget's limits, or lower its scalers' minReplicas.",
    "LimitUnused": "Correct the resource's name in limits, or request it in the pod templates.",
    "BacklogUnknown": "Put right what keeps the backlog from being read. The fallback then ends.",
    "ReplicasReset": "Remove spec.replicas from the workload's manifest, or have the tool that"
    " syncs it ignore that field.",
    "StreamNotFound": "If entries have been added, correct the name in streams, or the database"
    " number. Otherwise the first entry creates it.",
    "GroupNotFound": "If the workers have started, correct the spelling of the group in streams."
    " Otherwise the first worker creates it.",
    "PodsCrashing": "Read the pod's log and Events, then correct its image, command or settings.",
    "PodsRefused": "Raise the ResourceQuota, or make the pod template meet the policy that the"
    " message names.",
    "PodsUnschedulable": "Add nodes, or lower the pods' requests or maxReplicas.",
    "PendingTrimmed": "Those tasks are lost. XACK their ids or set ignorePendingAfterSeconds, and"
    " trim the stream less.",
    "ConsumersGone": "Have the workers reclaim old entries with XAUTOCLAIM, or set"
    " ignorePendingAfterSeconds.",
    "NoProgress": "Read the busy pods' logs: they hang, wait for something, or never XACK.",
    "NotReading": "Check that the workers use the same Redis, stream and group as the scaler.",
}

# Not faults, but what to change if a limit is not wanted.
LIMITS = {
    "MinReplicas": "Lower minReplicas for fewer pods.",
    "Schedule": "The floor ends with its window. Change it in schedules.",
    "NotYetIdle": "Shorten scaleToZero.afterSeconds to reach zero sooner.",
    "ScaleToZero": "Lower scaleToZero.activationBacklog to wake for less work.",
    "HoldReplicas": "Remove holdReplicas to follow the backlog again.",
    "MaxReplicas": "Raise maxReplicas for more pods.",
    "ScaleUpWindow": "Shorten behavior.scaleUp.stabilizationWindowSeconds to grow sooner.",
    "ScaleDownWindow": "Shorten behavior.scaleDown.stabilizationWindowSeconds to shrink sooner.",
    "ScaleUpPolicy": "Loosen the policies of behavior.scaleUp to grow faster.",
    "ScaleDownPolicy": "Loosen the policies of behavior.scaleDown to shrink faster.",
    "BusyPods": "The pods go once their work is done. busyPods: RemoveLast doesn't wait.",
    "Fallback": "The floor ends when the backlog can be read again.",
    "NextTick": "An arrival only scales up. The next tick may scale down.",
    "LowerBound": "It passes once the backlog is small enough to be counted in full.",
    "NoProgress": "More pods would not help until a task completes.",
    "Budget": "Raise the ScalingBudget's limits, or this scaler's budget.priority.",
}
