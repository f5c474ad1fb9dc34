//! TLS as libpq's `sslmode` asks for it.

use super::settings::{in_home, Settings};
use crate::Options;
use anyhow::{bail, ensure, Context, Result};
use postgres::config::SslMode;
use rustls::{
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{pem::PemObject, CertificateDer, PrivateKeyDer, ServerName, UnixTime},
    server::ParsedCertificate,
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use std::{
    path::{Path, PathBuf},
    sync::Arc,
};
use tokio_postgres_rustls::MakeRustlsConnect;

#[derive(Debug)]
struct Verifier {
    /// `None` if any certificate will do, and the connection is only to be encrypted.
    trusted: Option<Vec<CertificateDer<'static>>>,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(trusted) = &self.trusted {
            let (parsed, mut roots) = (ParsedCertificate::try_from(own)?, RootCertStore::empty());
            // A certificate that signs itself may be the very one that is trusted.
            if !trusted.contains(own) {
                roots.add_parsable_certificates(trusted.iter().cloned());
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &roots,
                    chain,
                    now,
                    self.algorithms.all,
                )?;
            }
            if self.check_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let read = read.with_context(|| format!("cannot read the certificates in {file:?}"))?;
    ensure!(
        !read.is_empty(),
        "{file:?} holds no certificate: give a PEM file"
    );
    Ok(read)
}

/// Takes the settings that are about TLS out of `settings`.
pub fn configure(
    settings: &mut Settings,
    options: &Options,
) -> Result<(SslMode, MakeRustlsConnect)> {
    let mut file = |given: &Option<PathBuf>, name: &str, default: &str| {
        let set = settings.0.remove(name).map(PathBuf::from);
        (given.clone().or(set)).or(in_home(default).filter(|file| file.exists()))
    };
    let root = file(&options.tls_ca, "sslrootcert", ".postgresql/root.crt");
    let certificate = file(&options.tls_cert, "sslcert", ".postgresql/postgresql.crt");
    let key = file(&options.tls_key, "sslkey", ".postgresql/postgresql.key");
    let system = root.as_deref() == Some(Path::new("system"));
    let default = if system || options.tls_ca.is_some() {
        "verify-full"
    } else {
        "prefer"
    };
    let name = settings.0.remove("sslmode").unwrap_or(default.into());
    let (mode, verify) = match &*name {
        "disable" => (SslMode::Disable, false),
        "allow" | "prefer" => (SslMode::Prefer, false),
        "require" => (SslMode::Require, root.is_some()),
        "verify-ca" | "verify-full" => (SslMode::Require, true),
        _ => bail!(
            "there is no sslmode {name:?}: use disable, prefer, require, verify-ca or verify-full"
        ),
    };
    let trusted = match root.filter(|_| !system) {
        _ if !verify => None,
        Some(file) => Some(certificates(&file)?),
        // Anyone can get a certificate from the system's authorities, so the name must be checked.
        None if name == "verify-full" => Some(rustls_native_certs::load_native_certs().certs),
        None => bail!("sslmode={name} needs a file as sslrootcert: give one, or use verify-full"),
    };
    let provider = Arc::new(crate::source::cryptography());
    let algorithms = provider.signature_verification_algorithms;
    let verifier = Verifier {
        trusted,
        check_name: name == "verify-full" && !options.tls_any_name,
        algorithms,
    };
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match certificate.zip(key) {
        Some((certificate, key)) => {
            let read = PrivateKeyDer::from_pem_file(&key);
            let key = read.with_context(|| format!("cannot read the private key in {key:?}"))?;
            builder.with_client_auth_cert(certificates(&certificate)?, key)?
        }
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"postgresql".into()];
    // A Unix socket has no TLS, and libpq does not ask for it there.
    let local = settings.host().split(',').all(|host| host.starts_with('/'));
    Ok((
        if local { SslMode::Disable } else { mode },
        MakeRustlsConnect::new(config),
    ))
}
