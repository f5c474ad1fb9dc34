//! The port of `--metrics`: `/metrics` for Prometheus, and `/healthz` and `/readyz` for probes.

use crate::{
    log,
    metrics::{plain, Exporter},
    node::Node,
};
use anyhow::{bail, Context, Result};
use hyper::{header, server::conn::http1, service::service_fn, Method, Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::{
    cell::Cell,
    net::{SocketAddr, TcpListener},
    rc::Rc,
    time::Duration,
};
use tokio::{net::TcpStream, sync::watch, task, time};
use tokio_util::sync::CancellationToken;

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PLAIN: &str = "text/plain; version=0.0.4; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";
const MAX_CONNECTIONS: usize = 256;
/// For a request to arrive; and the same again for its response to be taken.
const PATIENCE: Duration = Duration::from_secs(10);

/// How far the daemon has got.
#[derive(Clone, Default)]
pub struct Stage {
    /// Once the tables are back.
    pub node: Option<Node>,
    pub takes_clients: bool,
}

struct Pages {
    stage: watch::Receiver<Stage>,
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

impl Pages {
    fn node(&self) -> Result<Node> {
        self.stage
            .borrow()
            .node
            .clone()
            .context("the tables are being restored")
    }

    fn readiness(&self) -> Result<String> {
        let node = self.node()?;
        for table in node.replicas()? {
            if let Some(problem) = node.board.status(&table).problem {
                bail!("table {:?} is not in step: {problem}", table.name);
            }
        }
        match self.stage.borrow().takes_clients {
            true => Ok("ready\n".into()),
            false => bail!("it is starting or stopping"),
        }
    }

    fn scrape(&self) -> Result<String> {
        Exporter {
            node: &self.node()?,
            changes: &self.changes,
        }
        .scrape()
    }

    fn respond<B>(&self, request: &Request<B>) -> hyper::http::Result<Response<String>> {
        let (mut response, path) = (Response::builder(), request.uri().path());
        if !["/metrics", "/healthz", "/readyz"].contains(&path) {
            return response
                .status(404)
                .body("see /metrics, /healthz or /readyz\n".into());
        }
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let response = response.status(405).header(header::ALLOW, "GET, HEAD");
            return response.body("use GET\n".into());
        }
        let accepted = request.headers().get_all(header::ACCEPT).iter();
        let accepted: Vec<_> = accepted.filter_map(|value| value.to_str().ok()).collect();
        let quality = |format| quality(&accepted.join(","), format);
        let (page, format) = match path {
            "/healthz" => (Ok("alive\n".into()), TEXT),
            "/readyz" => (self.readiness(), TEXT),
            _ if quality(PLAIN) > quality(OPENMETRICS) => {
                (self.scrape().map(|page| plain(&page)), PLAIN)
            }
            _ => (self.scrape(), OPENMETRICS),
        };
        response = response.header(header::VARY, "Accept");
        match page {
            Ok(page) => response.header(header::CONTENT_TYPE, format).body(page),
            Err(error) => response
                .status(503)
                .header(header::CONTENT_TYPE, TEXT)
                .body(format!("{error:#}\n")),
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

pub async fn serve(
    listener: TcpListener,
    stage: watch::Receiver<Stage>,
    spare_descriptors: usize,
    stop: CancellationToken,
) -> Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    // Replication and the disk need spare descriptors too.
    let most = MAX_CONNECTIONS.min(spare_descriptors / 4);
    let pages = Rc::new(Pages {
        stage,
        changes: Cell::new(0),
    });
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, _)) if Rc::strong_count(&pages) <= most => {
                task::spawn_local(pages.clone().converse(stream));
            }
            Ok(_) => {}
            // Out of descriptors, most likely.
            Err(_) => time::sleep(Duration::from_millis(100)).await,
        }
    }
    Ok(())
}
