"""A trigger's connection parameters, looked up in the order in which KEDA looks."""

from dataclasses import replace

from workerscaler.keda.fields import Fields
from workerscaler.keda.inputs import Value, Workload
from workerscaler.keda.notes import Notes

_STORES = ("hashiCorpVault", "azureKeyVault", "gcpSecretManager", "awsSecretManager")
_ENV_BEFORE_AUTH = ("username", "password", "host", "port")


class Parameters:
    def __init__(self, trigger: Fields, workload: Workload, notes: Notes) -> None:
        self.metadata = trigger.child("metadata")
        self._workload, self._notes = workload, notes
        self._auth: dict[str, Value] = {}
        self.unseen_auth: Value | None = None  # one that the input lacks may set anything
        if ref := trigger.child("authenticationRef"):
            self._authenticate(ref.text("kind", "TriggerAuthentication"), ref.name("name"))

    def get(self, *names: str) -> Value | None:
        """`names` are spellings of one parameter."""
        later = [self._from_auth, self._from_env]
        if names[0] in _ENV_BEFORE_AUTH:
            later.reverse()
        found = [value for look in (self._given, *later) for n in names if (value := look(n))]
        for loser in found[1:]:
            self._notes.dropped(f"{names[0]} from {loser.origin}: KEDA takes {found[0].origin}")
        return found[0] if found else None

    def auth(self, *names: str) -> Value | None:
        """A parameter that only a TriggerAuthentication can give."""
        return next(filter(None, [self._from_auth(name) for name in names]), None)

    def report_unused(self) -> None:
        for name, value in self._auth.items():
            self._notes.dropped(f"the parameter {name}, from {value.origin}")

    def _given(self, name: str) -> Value | None:
        text = self.metadata.text(name)
        return Value(self.metadata.at(name), text) if text else None

    def _from_auth(self, name: str) -> Value | None:
        return self._auth.pop(name, None)

    def _from_env(self, name: str) -> Value | None:
        key = f"{name}FromEnv"
        if not (variable := self.metadata.text(key)):
            return None
        # The variable is never named: a password is sometimes put there by mistake.
        if not (value := self._workload.variable(variable)):
            self._notes.dropped(f"{self.metadata.at(key)}: the target doesn't set that variable")
        return value

    def _authenticate(self, kind: str, name: str) -> None:
        workload = self._workload
        found = workload.inputs.find(kind, name, workload.namespace)
        if not found:
            self._notes.to_do(f"add {kind} {name} to the input: it may set TLS or a username")
            self._auth["password"] = self.unseen_auth = Value(f"{kind} {name}")
            return
        spec = found.child("spec")
        shared = kind == "ClusterTriggerAuthentication"
        namespace = "keda" if shared else workload.namespace
        for entry in spec.children("env"):
            # With no containerName KEDA takes the first, whatever envSourceContainerName says.
            source = replace(workload, container=entry.text("containerName"))
            if value := source.variable(entry.name("name")):
                self._auth[entry.name("parameter")] = value
        for store, key in (("ConfigMap", "configMapTargetRef"), ("Secret", "secretTargetRef")):
            for entry in spec.children(key):
                owner = entry.name("name")
                value = workload.inputs.stored(store, owner, entry.name("key"), namespace)
                self._auth[entry.name("parameter")] = value
                if shared and value.secret:
                    self._notes.to_do(f"copy Secret {owner} from KEDA's namespace to the scaler's")
        for store in _STORES:
            for entry in spec.child(store).children("secrets"):
                self._auth[entry.name("parameter")] = Value(spec.at(store))
            spec.child(store).dismiss()
        identity = spec.child("podIdentity")
        identity.dismiss()
        if identity.text("provider", "none") != "none":
            self._notes.to_do(f"{spec.at('podIdentity')} has no equal: log in with a password")
        for path in spec.unread():
            self._notes.to_do(f"{path} is not carried over: check the login and TLS")
