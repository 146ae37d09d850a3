"""Each fault must be plain from `explain` alone."""

from e2e.localcluster.container import WORKERSCALER
from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import GROUP


def explained(lab, name, *phrases):
    """Its output, once it has all the phrases."""
    seen = []

    def complete():
        done = lab.cli("explain", name, "--lease-namespace", lab.namespace)
        assert done.returncode == 0, done.stderr
        seen.append(" ".join(done.stdout.split()))
        return all(phrase in seen[-1] for phrase in phrases)

    try:
        wait_for(complete, every=0.5, timeout=120)
    except TimeoutError:
        raise AssertionError(f"not all of {phrases} are in: {seen[-1]}") from None
    return seen[-1]


def test_a_wrong_password_a_misspelt_group_and_a_crashing_worker(lab, start_redis):
    guarded = start_redis("requirepass right-password")
    lab.secret("login", password="wrong-password")
    lab.deployment("locked")
    login = {"url": guarded.url, "passwordSecretRef": {"name": "login", "key": "password"}}
    lab.scaler("locked", redis=login)
    lab.deployment("misspelt")
    lab.flood("misspelt", 5)
    lab.scaler("misspelt", streams=[{"name": "misspelt", "group": "wrokers"}])
    lab.worker("crashing", "no_such_module:work")
    lab.scaler("crashing")
    lab.operator().wait_log("/misspelt: GroupNotFound: ")

    text = explained(lab, "locked", "RedisAuthFailed", "Correct the password", "of Secret login")
    assert "wrong-password" not in text
    explained(
        lab,
        "misspelt",
        "GroupNotFound",
        "'wrokers'",
        f"its groups are {GROUP!r}",
        "correct the spelling",
    )
    logs = f"kubectl logs -n {lab.namespace} crashing-"
    explained(lab, "crashing", "PodsCrashing", "last exit: Error 1", logs)


def test_why_this_many_pods_and_then_that_the_operator_has_stopped(lab):
    lab.deployment("orders", 2)
    lab.flood("orders", 47)
    wait_for(lambda: lab.status("orders", "Deployment").get("readyReplicas") == 2, "two pods")
    busy, idle = (pod["metadata"]["name"] for pod in lab.pods("orders"))
    lab.redis.xreadgroup(GROUP, busy, {"orders": ">"}, count=1)
    lab.scaler(
        "orders", maxReplicas=3, behavior={"scaleDown": {"stabilizationWindowSeconds": 3600}}
    )
    operator = lab.operator()
    explained(
        lab,
        "orders",
        "The operator is running",
        "47 = 46 waiting (lag) + 1 pending",
        "Formula 5",
        "Limited by MaxReplicas",
        f"{busy} busy",
        f"{idle} idle",
        "ScaledUp",
    )

    lab.redis.xgroup_setid("orders", GROUP, "$")
    explained(lab, "orders", "Limited by ScaleDownWindow", "The next scale-down is due in")
    operator.stop()
    explained(lab, "orders", "The operator is not running", "may be out of date")


def test_the_right_to_read_scalers_is_enough(lab):
    lab.scaler("orders")
    metadata = {"name": "reader", "namespace": lab.namespace}
    rule = {"apiGroups": ["workerscaler.io"], "resources": ["workerscalers"]}
    account = {"kind": "ServiceAccount", **metadata}
    binding = {"roleRef": {"kind": "Role", "name": "reader"}, "subjects": [account]}
    lab.api.create({"kind": "ServiceAccount", "metadata": metadata})
    rules = [rule | {"verbs": ["get", "list"]}]
    lab.api.create({"kind": "Role", "metadata": metadata, "rules": rules})
    lab.api.create({"kind": "RoleBinding", "metadata": metadata, **binding})
    kubeconfig = lab.cluster.service_account_kubeconfig(lab.namespace, "reader")

    def run(*args):
        return lab.cluster.run(*WORKERSCALER, *args, kubeconfig=kubeconfig, check=False)

    text = wait_for(lambda: run("explain", "orders").stdout, "the role to take effect")
    for phrase in ("Can't tell if the operator", "may not list pods", "may not list Events"):
        assert phrase in text
    status = run("status")
    assert "Deployment/orders" in status.stdout
    assert "No scalingbudgets are shown" in status.stderr
    assert "did you mean orders?" in run("explain", "odrers").stderr


def test_an_app_that_is_not_ready_shows_in_status_and_explain(lab):
    lab.create("AppInstance", "oops", {"tasks": [{"name": "a", "definitionRef": "encodr"}]})
    lab.operator()
    lab.wait_condition("oops", "Ready", "DefinitionNotFound", "AppInstance")
    here = ("--lease-namespace", lab.namespace)
    assert "oops DefinitionNotFound" in " ".join(lab.cli("status", *here).stdout.split())
    hint = lab.cli("explain", "oops", *here).stderr
    assert "AppInstance (DefinitionNotFound: " in hint
    assert f"kubectl describe appinstance -n {lab.namespace} oops" in hint
