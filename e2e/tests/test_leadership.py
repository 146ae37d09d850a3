def pair(lab, name="jobs"):
    lab.deployment(name)
    lab.flood(name, 20)
    lab.scaler(name)
    leader = lab.operator()
    leader.wait_log("1 -> 2")
    standby = lab.operator()
    standby.wait_log(f"standing by: {leader.name}")
    return leader, standby


def test_a_standby_takes_over_from_a_killed_leader(lab):
    leader, standby = pair(lab)
    assert standby.metric("workerscaler_leader") == 0
    assert standby.metric("workerscaler_lag") is None
    leader.kill()
    lab.flood("jobs", 30)
    lab.wait_replicas("jobs", 5)
    standby.wait_log("2 -> 5")


def test_sigterm_releases_the_lease_and_exits_with_0(lab):
    lab.deployment("jobs")
    lab.scaler("jobs")
    leader = lab.operator("--lease-duration", 3600)
    leader.wait_log("leading")
    standby = lab.operator()
    assert leader.stop(grace=60) == 0
    assert "Traceback" not in leader.logs()
    lab.flood("jobs", 30)
    lab.wait_replicas("jobs", 3)
    assert lab.get("Lease", "workerscaler")["spec"]["holderIdentity"].startswith(standby.name)


def test_a_leader_that_wakes_from_a_freeze_writes_nothing(lab):
    leader, standby = pair(lab)
    leader.freeze()
    standby.wait_log("leading")
    # The standby is frozen in turn, so that a write by the old leader could not be missed.
    lab.patch(
        "Lease", "workerscaler", {"spec": {"holderIdentity": "x", "leaseDurationSeconds": 900}}
    )
    standby.freeze()
    lab.flood("jobs", 60)
    leader.thaw()
    leader.wait_log("no longer leading")
    leader.wait_log("standing by: x")
    assert lab.replicas("jobs") == 2

    lab.delete("Lease", "workerscaler")
    lab.wait_replicas("jobs", 8)
