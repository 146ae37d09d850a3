# Health checks for Argo CD. Merge them into its settings:
#   kubectl patch configmap argocd-cm --namespace argocd --patch-file manifests/argocd/health.yaml
data:
  resource.customizations.health.workerscaler.io_WorkerScaler: &health |
    -- An app or an instance passes through these on its way to Ready.
    local passing = {Deploying = true, Joining = true, Replacing = true, PodsNotReady = true}

    local status, conditions = obj.status or {}, {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local function told(health, condition)
      return {status = health, message = condition.reason .. ": " .. (condition.message or "")}
    end

    local ready, stall = conditions.Ready, conditions.WorkStalled
    local seen = status.observedGeneration
    if ready == nil or (seen ~= nil and seen ~= obj.metadata.generation) then
      return {status = "Progressing", message = "The operator has not reported on this spec yet"}
    elseif ready.status ~= "True" then
      return told(passing[ready.reason] and "Progressing" or "Degraded", ready)
    elseif ready.reason == "Paused" then
      return told("Suspended", ready)
    elseif stall ~= nil and stall.status == "True" then
      -- The scaler works, and a sync that would mend the workers must not fail for it.
      return told("Healthy", stall)
    end
    return told("Healthy", ready)
  resource.customizations.health.workerscaler.io_ScalingBudget: *health
  resource.customizations.health.workerscaler.io_AppInstance: *health
  resource.customizations.health.workerscaler.io_UnitTaskInstance: *health
