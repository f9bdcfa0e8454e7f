//! TLS settings from PEM files, which may be saved in any way that other text files are.
#![forbid(unsafe_code)]

use std::{fs::File, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::text;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use zeroize::Zeroizing;

const MAX_BYTES: u64 = 4 << 20;

pub type Certificates = Vec<CertificateDer<'static>>;

#[expect(
    deprecated,
    reason = "ring has no post-quantum exchange, but the Kubernetes client links it already"
)]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn read(path: &Path) -> Result<Zeroizing<String>> {
    let text = File::open(path).and_then(|file| text::read_to_string(file, MAX_BYTES));
    Ok(text.with_context(|| format!("cannot read {}", path.display()))?.into())
}

fn certificates(path: &Path) -> Result<Certificates> {
    let all: Result<Certificates, _> =
        CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect();
    let all = all.ok().filter(|all| !all.is_empty());
    all.with_context(|| format!("{} holds no PEM certificate", path.display()))
}

pub struct Identity {
    pub chain: Certificates,
    pub key_pem: Zeroizing<String>,
    key: PrivateKeyDer<'static>,
}

fn identity((cert, path): (&Path, &Path)) -> Result<Identity> {
    let key_pem = read(path)?;
    // The parser's error may quote the key.
    let key = PrivateKeyDer::from_pem_slice(key_pem.as_bytes()).ok();
    let key = key.with_context(|| {
        format!("{} holds no PEM private key without a password", path.display())
    })?;
    Ok(Identity { chain: certificates(cert)?, key_pem, key })
}

fn store(authorities: Certificates) -> Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    ensure!(
        store.add_parsable_certificates(authorities).0 != 0,
        "there is no certificate authority to trust; give one"
    );
    Ok(store)
}

/// Whom a client trusts, and who it says it is.
pub struct Client {
    pub authorities: Certificates,
    pub identity: Option<Identity>,
}

impl Client {
    /// Without `ca` it trusts the system's authorities. `own` is a certificate and its key.
    pub fn read(ca: Option<&Path>, own: Option<(&Path, &Path)>) -> Result<Self> {
        let authorities =
            ca.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?;
        let client = Self { authorities, identity: own.map(identity).transpose()? };
        client.config().map(|_| client)
    }

    pub fn config(&self) -> Result<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(store(self.authorities.clone())?);
        match &self.identity {
            Some(Identity { chain, key, .. }) => builder
                .with_client_auth_cert(chain.clone(), key.clone_key())
                .context("the key is not the certificate's"),
            None => Ok(builder.with_no_client_auth()),
        }
    }
}

/// With `client_ca`, a client's certificate is asked for and checked. One that shows none is let
/// in too, so the caller must look whether there is one.
pub fn server(cert: &Path, key: &Path, client_ca: Option<&Path>) -> Result<ServerConfig> {
    let verifier = match client_ca {
        Some(path) => WebPkiClientVerifier::builder_with_provider(
            store(certificates(path)?)?.into(),
            provider(),
        )
        .allow_unauthenticated()
        .build()?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let Identity { chain, key: secret, .. } = identity((cert, key))?;
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, secret)
        .with_context(|| format!("{} is not the key of {}", key.display(), cert.display()))
}
