//! The HTTPS server that the API server asks about each annotated pod.

use crate::{
    inject::{annotation, inject},
    log,
    objects::{Images, Plan, CLUSTER},
    resource::{AtomikCluster, LONGEST_NAME},
};
use anyhow::{anyhow, Context, Result};
use http_body_util::{BodyExt, Limited};
use hyper::{
    body::Incoming, header::CONTENT_TYPE, server::conn::http1, service::service_fn, Request,
    Response, StatusCode,
};
use hyper_util::rt::TokioIo;
use kube::{
    api::DynamicObject,
    core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview},
    Api, Client,
};
use std::{path::Path, sync::Arc, time::Duration};
use tokio::{net::TcpListener, time};
use tokio_rustls::{
    rustls::{
        crypto::ring,
        pki_types::{pem::PemObject, CertificateDer, PrivateKeyDer},
        ServerConfig,
    },
    TlsAcceptor,
};

/// The API server takes no larger object.
const LARGEST_REVIEW: usize = 4 << 20;
/// The API server waits for no webhook longer than this.
const PATIENCE: Duration = Duration::from_secs(30);

pub fn acceptor(folder: &Path) -> Result<TlsAcceptor> {
    #[allow(deprecated, reason = "kube's client uses ring too")]
    let provider = ring::default_provider();
    let load = || {
        let chain = CertificateDer::pem_file_iter(folder.join("tls.crt"))?;
        let key = PrivateKeyDer::from_pem_file(folder.join("tls.key"))?;
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth();
        anyhow::Ok(config.with_single_cert(chain.collect::<Result<_, _>>()?, key)?)
    };
    let config = load().with_context(|| format!("cannot use tls.crt and tls.key in {folder:?}"))?;
    Ok(Arc::new(config).into())
}

struct Webhook {
    client: Client,
    images: Images,
}

pub async fn serve(port: u16, tls: TlsAcceptor, client: Client, images: Images) -> Result<()> {
    let listener = TcpListener::bind(("0.0.0.0", port)).await;
    let listener = listener.with_context(|| format!("cannot listen on port {port}"))?;
    let webhook = Arc::new(Webhook { client, images });
    loop {
        let socket = match listener.accept().await {
            Ok((socket, _)) => socket,
            Err(error) => {
                log(format_args!("cannot take a connection: {error}"));
                time::sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        let (tls, webhook) = (tls.clone(), webhook.clone());
        tokio::spawn(time::timeout(PATIENCE, async move {
            let stream = TokioIo::new(tls.accept(socket).await.ok()?);
            let service = service_fn(|request| webhook.answer(request));
            let mut http = http1::Builder::new();
            let connection = http.keep_alive(false).serve_connection(stream, service);
            connection.await.ok()
        }));
    }
}

impl Webhook {
    async fn answer(&self, request: Request<Incoming>) -> hyper::http::Result<Response<String>> {
        let response = Response::builder();
        match request.uri().path() {
            "/healthz" => response.body("ok\n".into()),
            "/inject" => match self.review(request.into_body()).await {
                Ok(review) => response
                    .header(CONTENT_TYPE, "application/json")
                    .body(review),
                Err(error) => (response.status(StatusCode::BAD_REQUEST))
                    .body(format!("this is not an AdmissionReview: {error}\n")),
            },
            _ => response.status(StatusCode::NOT_FOUND).body(String::new()),
        }
    }

    async fn review(&self, body: Incoming) -> Result<String> {
        let body = Limited::new(body, LARGEST_REVIEW).collect().await;
        let body = body.map_err(|error| anyhow!(error))?.to_bytes();
        let review: AdmissionReview<DynamicObject> = serde_json::from_slice(&body)?;
        let request: AdmissionRequest<_> = review.try_into()?;
        let response = AdmissionResponse::from(&request);
        let response = match self.patch(&request).await {
            Ok(patch) => response.with_patch(patch)?,
            Err(error) => response.deny(format!("{error:#}")),
        };
        Ok(serde_json::to_string(&response.into_review())?)
    }

    async fn patch(&self, request: &AdmissionRequest<DynamicObject>) -> Result<json_patch::Patch> {
        let before = serde_json::to_value(&request.object)?;
        let mut pod = before.clone();
        if let Some(name) = annotation(&before, CLUSTER) {
            let namespace = request.namespace.as_deref().unwrap_or_default();
            let cluster = self.find(namespace, name).await?.with_context(|| {
                format!("namespace {namespace} has no AtomikCluster {name:?}: create it, or correct the annotation {CLUSTER}")
            })?;
            inject(&Plan::new(&cluster, &self.images), &mut pod)?;
        }
        Ok(json_patch::diff(&before, &pod))
    }

    async fn find(&self, namespace: &str, name: &str) -> Result<Option<AtomikCluster>> {
        // Both become parts of a URL.
        let is_name = |text: &str, longest| {
            let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
            (1..=longest).contains(&text.len()) && text.bytes().all(allowed)
        };
        if !is_name(namespace, 63) || !is_name(name, LONGEST_NAME) {
            return Ok(None);
        }
        let api = Api::namespaced(self.client.clone(), namespace);
        (api.get_opt(name).await).context("cannot look up the pod's AtomikCluster")
    }
}
