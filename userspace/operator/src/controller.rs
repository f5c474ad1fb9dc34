//! Brings each cluster's objects in line with its resource.

use crate::{
    log,
    objects::{
        daemons::{DAEMON, DRAIN},
        Images, Plan, CHECKSUM, MANAGED_BY, OPERATOR,
    },
    owned::{Kind, Owned},
    passwords::Passwords,
    resource::AtomikCluster,
    status::{self, Observed, Rollout},
};
use anyhow::Result;
use futures_util::StreamExt;
use kube::{
    api::{DynamicObject, Patch, PatchParams},
    runtime::{
        controller::{self, Action},
        watcher, Controller,
    },
    Api, Client, ResourceExt,
};
use serde_json::{json, Value};
use std::{sync::Arc, time::Duration};

/// Secrets and volume claims are not watched, so a change to one is found this late at most.
const LOOK_AGAIN: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(5);

struct Context {
    client: Client,
    images: Images,
    passwords: Passwords,
}

pub async fn run(client: Client, images: Images, passwords: Passwords) {
    let clusters = Api::<AtomikCluster>::all(client.clone());
    let pace = controller::Config::default()
        .debounce(Duration::from_millis(100))
        .concurrency(8);
    let mut controller = Controller::new(clusters, watcher::Config::default()).with_config(pace);
    let ours = watcher::Config::default().labels(&format!("{MANAGED_BY}={OPERATOR}"));
    for resource in Kind::WATCHED.map(Kind::resource) {
        let api = Api::<DynamicObject>::all_with(client.clone(), &resource);
        controller = controller.owns_with(api, resource, ours.clone());
    }
    let context = Arc::new(Context {
        client,
        images,
        passwords,
    });
    let retry = |_, _: &kube::Error, _| Action::requeue(RETRY);
    let results = controller.run(reconcile, retry, context);
    let report = |result| async move {
        match result {
            Ok(_) | Err(controller::Error::ObjectNotFound(_)) => {}
            Err(error) => log(anyhow::Error::new(error)),
        }
    };
    results.for_each(report).await;
}

async fn reconcile(seen: Arc<AtomikCluster>, context: Arc<Context>) -> kube::Result<Action> {
    let (client, name) = (&context.client, seen.name_any());
    let api =
        Api::<AtomikCluster>::namespaced(client.clone(), &seen.namespace().unwrap_or_default());
    // The watch may be behind, and would then bring back the objects of a deleted cluster.
    let found = api.get_opt(&name).await?;
    let Some(cluster) = found.filter(|found| found.metadata.deletion_timestamp.is_none()) else {
        return Ok(Action::await_change());
    };
    let plan = &Plan::new(&cluster, &context.images);
    let outcome = converge(&Owned { client, plan }, &context.passwords).await;
    let (status, news) = status::next(plan, &outcome);
    if cluster.status.as_ref() != Some(&status) {
        let patch = Patch::Merge(json!({"status": status}));
        api.patch_status(&name, &PatchParams::default(), &patch)
            .await?;
    }
    for line in news {
        log(format_args!("{}/{name}: {line}", plan.namespace));
    }
    let pause = if outcome.is_ok() { LOOK_AGAIN } else { RETRY };
    Ok(Action::requeue(pause))
}

async fn converge(owned: &Owned<'_>, passwords: &Passwords) -> Result<Observed> {
    let plan = owned.plan;
    for (kind, object) in plan.around_daemons() {
        owned.apply(kind, object).await?;
    }
    let mut nats = None;
    if plan.cluster.spec.nats.is_none() {
        for (kind, object) in plan.around_nats() {
            owned.apply(kind, object).await?;
        }
        let secret = plan.nats_secret(passwords);
        owned.create(Kind::Secret, secret).await?;
        let set = owned.apply(Kind::StatefulSet, plan.nats()).await?;
        nats = Some(Rollout::of(&set));
    }
    let secret = plan.password_secret(passwords);
    owned.create(Kind::Secret, secret).await?;

    // A finished Job must be gone before its daemon comes back, or it would vouch for later writes.
    let wanted = wanted_drains(owned).await?;
    let mut jobs = keep_drains(owned, &wanted).await?;
    let daemons = Rollout::of(&owned.apply(Kind::StatefulSet, plan.daemons()).await?);
    let mut draining = Vec::new();
    if daemons.is_shrinking() {
        jobs = keep_drains(owned, &[]).await?;
    }
    for job in wanted {
        let name = name_of(&job).to_owned();
        match jobs.iter().find(|job| job.name_any() == name) {
            Some(job) if is_finished(job) => continue,
            None if !daemons.is_shrinking() => drop(owned.apply(Kind::Job, job).await?),
            _ => {}
        }
        draining.push(name);
    }
    Ok(Observed {
        daemons,
        nats,
        draining,
    })
}

fn name_of(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap_or_default()
}

fn is_finished(job: &DynamicObject) -> bool {
    job.data["status"]["succeeded"].as_i64() > Some(0)
}

/// A Job for each volume that a removed daemon has left.
async fn wanted_drains(owned: &Owned<'_>) -> Result<Vec<Value>> {
    let mut claims = owned.list(Kind::Claim, DAEMON).await?;
    // One that was never bound holds nothing, and one that is being deleted cannot be mounted.
    claims.retain(|claim| {
        claim.data["spec"]["volumeName"].is_string() && claim.metadata.deletion_timestamp.is_none()
    });
    let job = |claim: &DynamicObject| owned.plan.drain(&claim.name_any());
    Ok(claims.iter().filter_map(job).collect())
}

/// Deletes the Jobs that are not wanted, and returns the others. A Job's pod cannot be changed, so
/// one that is still at work with old settings goes too.
async fn keep_drains(owned: &Owned<'_>, wanted: &[Value]) -> Result<Vec<DynamicObject>> {
    let mut kept = Vec::new();
    for job in owned.list(Kind::Job, DRAIN).await? {
        let (name, checksum) = (job.name_any(), job.annotations().get(CHECKSUM));
        let fits = |wanted: &Value| {
            let current = wanted["metadata"]["annotations"][CHECKSUM] == json!(checksum);
            name_of(wanted) == name && (current || is_finished(&job))
        };
        match wanted.iter().any(fits) {
            true => kept.push(job),
            false => owned.delete(Kind::Job, &name).await?,
        }
    }
    Ok(kept)
}
