//! A cluster's status, from what its objects report.

use crate::{
    objects::{daemons::DAEMON, nats::SERVERS, Plan},
    resource::{Condition, Status},
};
use anyhow::Result;
use k8s_openapi::chrono::{SecondsFormat, Utc};
use kube::api::DynamicObject;

/// The pods of a StatefulSet.
pub struct Rollout {
    wanted: i64,
    /// Those that are still ending count.
    existing: i64,
    ready: i64,
    /// Whether all have the latest template.
    current: bool,
}

impl Rollout {
    pub fn of(set: &DynamicObject) -> Self {
        let count = |field: &str| set.data["status"][field].as_i64().unwrap_or(0);
        let seen = Some(count("observedGeneration")) == set.metadata.generation;
        Self {
            wanted: set.data["spec"]["replicas"].as_i64().unwrap_or(0),
            existing: count("replicas"),
            ready: count("readyReplicas"),
            current: seen && count("updatedReplicas") == count("replicas"),
        }
    }

    pub fn is_shrinking(&self) -> bool {
        self.existing > self.wanted
    }
}

pub struct Observed {
    pub daemons: Rollout,
    /// `None` if the resource names a NATS.
    pub nats: Option<Rollout>,
    /// The names of the drain Jobs that have not finished.
    pub draining: Vec<String>,
}

/// A condition's type, whether it holds, the reason and the message.
type Finding = (&'static str, bool, &'static str, String);

impl Observed {
    fn nats(&self) -> Option<Finding> {
        let ready = self.nats.as_ref()?.ready;
        let quorum = ready > SERVERS / 2;
        let reason = if quorum { "Quorum" } else { "NoQuorum" };
        let message = format!("{ready} of {SERVERS} NATS servers are ready");
        Some(("NatsAvailable", quorum, reason, message))
    }

    fn drained(&self) -> Finding {
        let (reason, message) = if self.daemons.is_shrinking() {
            ("Stopping", "removed daemons are still stopping".into())
        } else if !self.draining.is_empty() {
            let jobs = self.draining.join(", ");
            let message = format!("the volumes of removed daemons may hold writes that NATS lacks: see the log of Job {jobs}");
            ("Draining", message)
        } else {
            ("Drained", "NATS has all writes of removed daemons".into())
        };
        ("Drained", reason == "Drained", reason, message)
    }

    fn ready(&self) -> Finding {
        let Rollout { wanted, ready, .. } = self.daemons;
        let count = format!("{ready} of {wanted} daemons are in step");
        let mut others = self.nats().into_iter().chain([self.drained()]);
        let (reason, message) = match others.find(|finding| !finding.1) {
            Some((_, _, reason, message)) => (reason, message),
            None if !self.daemons.current => (
                "Updating",
                format!("the daemons are being replaced; {count}"),
            ),
            None if ready < wanted => ("NotInStep", count),
            None => ("Ready", count),
        };
        ("Ready", reason == "Ready", reason, message)
    }
}

/// The new status, and a line for the log about each condition that has changed.
pub fn next(plan: &Plan, outcome: &Result<Observed>) -> (Status, Vec<String>) {
    let mut status = plan.cluster.status.clone().unwrap_or_default();
    let generation = plan.cluster.metadata.generation.unwrap_or(0);
    status.observed_generation = generation;
    status.selector = plan.selector(DAEMON);
    let findings = match outcome {
        Ok(seen) => {
            (status.replicas, status.ready_replicas) = (seen.daemons.existing, seen.daemons.ready);
            let all = [Some(seen.ready()), Some(seen.drained()), seen.nats()];
            all.into_iter().flatten().collect()
        }
        // Nothing is known of the others then.
        Err(error) => vec![("Ready", false, "Failed", format!("{error:#}"))],
    };
    let (before, mut news) = (std::mem::take(&mut status.conditions), Vec::new());
    for (kind, holds, reason, message) in findings {
        let holds = if holds { "True" } else { "False" };
        let old = before.iter().find(|old| old.r#type == kind);
        if old.is_none_or(|old| old.reason != reason || old.message != message) {
            news.push(format!("{kind} is {holds}: {message}"));
        }
        let since = match old {
            Some(old) if old.status == holds => old.last_transition_time.clone(),
            _ => Utc::now().to_rfc3339_opts(SecondsFormat::Secs, true),
        };
        status.conditions.push(Condition {
            r#type: kind.into(),
            status: holds.into(),
            reason: reason.into(),
            message,
            observed_generation: generation,
            last_transition_time: since,
        });
    }
    (status, news)
}
