"""The stand-in node does as a kubelet would, since other tests rest on that."""

from e2e.localcluster.node import LINGER
from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import IMAGE
from workerscaler.api.conditions import condition


def script(text):
    return {"image": IMAGE, "command": ["python", "-c", text]}


def only_pod(lab, name):
    return wait_for(lambda: lab.pods(name), "a pod")[0]["metadata"]["name"]


def waiting_reason(lab, pod):
    (status,) = lab.get("Pod", pod)["status"].get("containerStatuses", [{"state": {}}])
    return status["state"].get("waiting", {}).get("reason")


def test_a_pod_waits_for_its_secret_gets_its_environment_and_is_restarted(lab):
    env = [
        {"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "keys", "key": "a"}}},
        {"name": "APP", "valueFrom": {"fieldRef": {"fieldPath": "metadata.labels['app']"}}},
    ]
    lab.deployment(
        "w", env=env, **script("import os; exit('$(KEY) $(APP) ' + os.environ['HOSTNAME'])")
    )
    pod = only_pod(lab, "w")
    wait_for(lambda: waiting_reason(lab, pod) == "CreateContainerConfigError")
    lab.secret("keys", a="sesame")
    wait_for(lambda: waiting_reason(lab, pod) == "CrashLoopBackOff")
    logs = ("logs", "-n", lab.namespace, pod)
    wait_for(lambda: lab.cluster.kubectl(*logs).stdout.count(f"sesame w {pod}\n") >= 2)


def test_a_pod_that_ignores_sigterm_is_killed(lab):
    stubborn = "import signal as s, time; s.signal(15, s.SIG_IGN); print('up'); time.sleep(999)"
    lab.deployment("w", pod={"terminationGracePeriodSeconds": 1}, **script(stubborn))
    pod = only_pod(lab, "w")
    process = wait_for(lambda: lab.cluster.node.process(lab.namespace, pod))
    process.wait_log("up")
    lab.delete("Deployment", "w")
    wait_for(lambda: not lab.pods("w"), "the pod to go")
    assert process.popen.returncode == -9


def test_a_pod_lingers_while_it_is_annotated_to(lab):
    lab.deployment("w", pod={"terminationGracePeriodSeconds": 999}, annotations={LINGER: "999"})
    pod = only_pod(lab, "w")
    wait_for(lambda: lab.status("w", "Deployment").get("readyReplicas"))
    lab.delete("Pod", pod)
    wait_for(lambda: sum(p["status"]["phase"] == "Running" for p in lab.pods("w")) == 2)
    lab.patch("Pod", pod, {"metadata": {"annotations": {LINGER: "0"}}})
    wait_for(lambda: lab.get("Pod", pod) is None, "the pod to go")


def test_a_pod_that_fits_no_node_is_unschedulable(lab):
    lab.deployment("w", pod={"nodeSelector": {"accelerator": "a100"}})
    pod = only_pod(lab, "w")
    scheduled = wait_for(lambda: condition(lab.status(pod, "Pod"), "PodScheduled"))
    assert (scheduled["status"], scheduled["reason"]) == ("False", "Unschedulable")
