//! The page of metrics.

use crate::node::Node;
use anyhow::Result;
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};
use std::{cell::Cell, sync::atomic::AtomicU64};

type Labels = Vec<(&'static str, String)>;

pub struct Exporter<'a> {
    pub node: &'a Node,
    /// The most so far. It is a difference of two counters, which can dip while checks run.
    pub changes: &'a Cell<u64>,
}

/// An OpenMetrics page in Prometheus's older format, where a counter's name has its `_total`.
pub fn plain(page: &str) -> String {
    let is_counter = |name| page.contains(&format!("# TYPE {name} counter\n"));
    let line = |line: &str| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", "EOF"] => String::new(),
        ["#", kind, name, rest] if is_counter(name.to_owned()) => {
            format!("# {kind} {name}_total {rest}\n")
        }
        _ => format!("{line}\n"),
    };
    page.lines().map(line).collect()
}

impl Exporter<'_> {
    fn register_totals(&self, registry: &mut Registry) -> Result<()> {
        let totals = self.node.store.totals()?;
        self.changes.set(self.changes.get().max(totals.changes));
        let changes = "Checks of a memory fingerprint that found a change";
        for (name, help, count) in [
            ("deltas", "ACCUMs, without those in lanes", totals.accums),
            ("reads", "READs and guards", totals.reads),
            ("swaps", "SWAPs", totals.swaps),
            ("loads", "LOADs, and references replicated", totals.loads),
            ("change_detected", changes, self.changes.get()),
        ] {
            registry.register(name, help, ConstCounter::new(count));
        }
        let checks = Family::<Labels, Counter>::default();
        let [changed, unchanged] = self.node.store.clients_checks();
        for (result, of_module, of_clients) in [
            ("changed", self.changes.get(), changed),
            ("unchanged", totals.unchanged, unchanged),
        ] {
            let labels = vec![("result", result.into())];
            checks
                .get_or_create(&labels)
                .inc_by(of_module.saturating_add(of_clients));
        }
        let help = "Checks of a memory fingerprint, by the module and by the socket's clients";
        registry.register("fingerprint_checks", help, checks);
        if let Some(keeper) = &self.node.keeper {
            let (help, age) = ("How old the tables on disk are", keeper.age().as_secs_f64());
            registry.register("data_age_seconds", help, ConstGauge::new(age));
        }
        Ok(())
    }

    fn register_tables(&self, registry: &mut Registry) -> Result<()> {
        let tables = self.node.store.handle()?.list()?;
        let count = ConstGauge::new(tables.len() as i64);
        registry.register("tables", "Named tables", count);
        let operations = Family::<Labels, Counter>::default();
        let help = "A table's operations";
        registry.register("table_operations", help, operations.clone());
        let repairs = Family::<Labels, Counter>::default();
        let help = "Parts of a replicated table that were published again after NATS lost them";
        registry.register("replication_repairs", help, repairs.clone());
        let [contexts, memory, lag, drift, up, distance, agreement] = [
            ("table_contexts", "A table's size"),
            ("table_memory_bytes", "Its contexts, shards and lanes"),
            (
                "convergence_lag_ms",
                "How late the last change from another node came, or how long a local one has \
                 waited to be published if that is longer",
            ),
            (
                "accumulator_drift",
                "Contexts with local deltas that NATS has not acknowledged",
            ),
            ("replication_up", "Whether a replicated table is in step"),
            (
                "replication_distance_contexts",
                "In how many contexts, about, the farthest other node differs",
            ),
            (
                "replication_agreement_age_seconds",
                "How long ago a check last agreed with a table in step",
            ),
        ]
        .map(|(name, help)| {
            let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
            registry.register(name, help, family.clone());
            family
        });

        for table in tables {
            let labels = vec![("table", table.name.clone())];
            let set = |family: &Family<_, Gauge<_, _>>, value: f64| {
                family.get_or_create(&labels).set(value);
            };
            let status = self.node.board.status(&table);
            set(&contexts, table.contexts.into());
            set(&lag, status.lag().as_secs_f64() * 1e3);
            set(&drift, status.drift as f64);
            if table.replicated {
                set(&up, status.problem.is_none().into());
                set(&distance, status.distance as f64);
                repairs.get_or_create(&labels).inc_by(status.repairs);
            }
            if let Some(agreed) = status.agreed {
                set(&agreement, agreed.elapsed().as_secs_f64());
            }
            // The module hides the use of a table that the daemon may not read.
            if table.memory_bytes == 0 {
                continue;
            }
            set(&memory, table.memory_bytes as f64);
            for (op, count) in [
                ("load", table.counts.loads),
                ("accum", table.counts.accums),
                ("read", table.counts.reads),
                ("swap", table.counts.swaps),
            ] {
                let labels = [&labels[..], &[("op", op.into())]].concat();
                operations.get_or_create(&labels).inc_by(count);
            }
        }
        Ok(())
    }

    pub fn scrape(&self) -> Result<String> {
        let (mut registry, mut page) = (Registry::with_prefix("atomik"), String::new());
        self.register_tables(&mut registry)?;
        self.register_totals(&mut registry)?;
        text::encode(&mut page, &registry)?;
        Ok(page)
    }
}
