//! The HTTP client. It talks to the server that it was given, through no proxy and after no redirect.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use ureq::{
    Agent,
    http::Uri,
    tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig},
};

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// Longer than a collector waits for its database.
const ANSWER_TIME: Duration = Duration::from_secs(50);

#[derive(Clone, clap::Args)]
pub(crate) struct Tls {
    /// The authorities that vouch for the server [default: the system's]
    #[arg(long, value_name = "PEM", requires = "server")]
    pub(crate) ca: Option<PathBuf>,
    /// A client certificate
    #[arg(long, value_name = "PEM", requires_all = ["server", "key"])]
    pub(crate) cert: Option<PathBuf>,
    /// Its key
    #[arg(long = "cert-key", value_name = "PEM", requires = "cert")]
    pub(crate) key: Option<PathBuf>,
}

impl Tls {
    pub(crate) fn is_given(&self) -> bool {
        self.ca.is_some() || self.cert.is_some()
    }

    pub(crate) fn read(&self) -> Result<crosswitness_tls::Client> {
        crosswitness_tls::Client::read(
            self.ca.as_deref(),
            self.cert.as_deref().zip(self.key.as_deref()),
        )
    }

    fn for_http(&self) -> Result<TlsConfig> {
        let crosswitness_tls::Client { authorities, identity } = self.read()?;
        let convert = |all: &crosswitness_tls::Certificates| -> Vec<_> {
            all.iter().map(|der| Certificate::from_der(der).to_owned()).collect()
        };
        let own = identity.map(|own| {
            PrivateKey::from_pem(own.key_pem.as_bytes())
                .map(|key| ClientCert::new_with_certs(&convert(&own.chain), key))
        });
        Ok(TlsConfig::builder()
            .unversioned_rustls_crypto_provider(crosswitness_tls::provider())
            .root_certs(RootCerts::new_with_certs(&convert(&authorities)))
            .client_cert(own.transpose()?)
            .build())
    }
}

/// No error repeats the URL, which may hold a secret. One that passes is fit for logs and events.
pub(crate) fn check_url(url: &str, schemes: [&str; 2]) -> Result<()> {
    let [plain, secure] = schemes;
    let uri = url.parse::<Uri>().ok().filter(|uri| {
        uri.scheme_str().is_some_and(|scheme| schemes.contains(&scheme) && url.starts_with(scheme))
            && uri.host().is_some_and(|host| !host.is_empty())
    });
    let uri = uri.with_context(|| {
        format!("expected a URL like {plain}://HOST:PORT or {secure}://HOST:PORT")
    })?;
    ensure!(
        !url.contains(['@', '?', '#']),
        "a URL is shown in logs, so it takes no user, password or query; secrets go in files"
    );
    ensure!(
        uri.port().is_some() || uri.authority().map(|all| all.as_str()) == uri.host(),
        "the URL's port is not a port"
    );
    Ok(())
}

/// `body_time` bounds the reading of an answer's body.
pub(crate) fn open(url: &str, tls: &Tls, body_time: Option<Duration>) -> Result<Agent> {
    let config = Agent::config_builder()
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .user_agent(concat!("crosswitness/", env!("CARGO_PKG_VERSION")))
        .input_buffer_size(32 << 10)
        .output_buffer_size(32 << 10)
        // A collector closes a connection that has been idle for five seconds.
        .max_idle_age(Duration::from_secs(4))
        .timeout_resolve(Some(CONNECT_TIME))
        .timeout_connect(Some(CONNECT_TIME))
        .timeout_send_request(Some(ANSWER_TIME))
        .timeout_send_body(Some(ANSWER_TIME))
        .timeout_recv_response(Some(ANSWER_TIME))
        .timeout_recv_body(body_time);
    Ok(if url.starts_with("https") { config.tls_config(tls.for_http()?) } else { config }
        .build()
        .into())
}
