//! `/metrics`, for Prometheus.

use crate::{log, node::Node};
use anyhow::{Context, Result};
use hyper::{header, server::conn::http1, service::service_fn, Method, Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};
use std::{
    cell::Cell,
    net::{SocketAddr, TcpListener},
    rc::Rc,
    sync::atomic::AtomicU64,
    time::Duration,
};
use tokio::{net::TcpStream, task, time};
use tokio_util::sync::CancellationToken;

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PLAIN: &str = "text/plain; version=0.0.4; charset=utf-8";
const MAX_CONNECTIONS: usize = 256;
/// For a request to arrive; and the same again for its response to be taken.
const PATIENCE: Duration = Duration::from_secs(10);

type Labels = Vec<(&'static str, String)>;

struct Exporter {
    node: Node,
    /// The most so far. It is a difference of two counters, which can dip while checks run.
    changes: Cell<u64>,
}

/// How much an Accept header wants a format: the `q` of its closest match.
fn quality(accept: &str, format: &str) -> f32 {
    let format = format.split(';').next().unwrap_or(format);
    let family = format!("{}/*", format.split('/').next().unwrap_or(format));
    let offers = accept.split(',').filter_map(|offer| {
        let mut parts = offer.split(';').map(str::trim);
        let range = parts.next()?;
        let closeness = ["*/*", &family, format]
            .iter()
            .position(|r| r.eq_ignore_ascii_case(range))?;
        let q = parts.find_map(|part| part.to_ascii_lowercase().strip_prefix("q=")?.parse().ok());
        Some((closeness, q.unwrap_or(1.0)))
    });
    offers
        .fold(
            (0, 0.0),
            |best, offer| if offer > best { offer } else { best },
        )
        .1
}

/// An OpenMetrics page in Prometheus's older format, where a counter's name has its `_total`.
fn plain(page: &str) -> String {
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

impl Exporter {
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

    fn scrape(&self) -> Result<String> {
        let (mut registry, mut page) = (Registry::with_prefix("atomik"), String::new());
        self.register_tables(&mut registry)?;
        self.register_totals(&mut registry)?;
        text::encode(&mut page, &registry)?;
        Ok(page)
    }

    fn respond<B>(&self, request: &Request<B>) -> hyper::http::Result<Response<String>> {
        let response = Response::builder();
        if request.uri().path() != "/metrics" {
            return response.status(404).body("see /metrics\n".into());
        }
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let response = response.status(405).header(header::ALLOW, "GET, HEAD");
            return response.body("use GET\n".into());
        }
        let response = response.header(header::VARY, "Accept");
        let accepted = request.headers().get_all(header::ACCEPT).iter();
        let accepted: Vec<_> = accepted.filter_map(|value| value.to_str().ok()).collect();
        let quality = |format| quality(&accepted.join(","), format);
        match self.scrape() {
            Ok(page) if quality(PLAIN) > quality(OPENMETRICS) => response
                .header(header::CONTENT_TYPE, PLAIN)
                .body(plain(&page)),
            Ok(page) => response
                .header(header::CONTENT_TYPE, OPENMETRICS)
                .body(page),
            Err(error) => response.status(503).body(format!("{error:#}\n")),
        }
    }

    async fn converse(self: Rc<Self>, stream: TcpStream) {
        let service = service_fn(|request| std::future::ready(self.respond(&request)));
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(16 << 10)
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .serve_connection(TokioIo::new(stream), service);
        // How a connection failed is its client's business.
        let _ = time::timeout(2 * PATIENCE, connection).await;
    }
}

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).with_context(|| {
        format!("cannot listen on {address}; give --metrics another ADDRESS:PORT")
    })?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    log::say(format_args!("metrics are at http://{address}/metrics"));
    Ok(listener)
}

pub async fn serve(listener: TcpListener, node: Node, stop: CancellationToken) -> Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    // Replication and the disk need spare descriptors too.
    let most = MAX_CONNECTIONS.min(node.store.budget.spare_descriptors / 4);
    let exporter = Rc::new(Exporter {
        node,
        changes: Cell::new(0),
    });
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, _)) if Rc::strong_count(&exporter) <= most => {
                task::spawn_local(exporter.clone().converse(stream));
            }
            Ok(_) => {}
            // Out of descriptors, most likely.
            Err(_) => time::sleep(Duration::from_millis(100)).await,
        }
    }
    Ok(())
}
