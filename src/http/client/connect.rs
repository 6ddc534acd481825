//! Opens outbound connections: whom arcgate trusts, and through which proxy it goes.

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::{Context, bail};
use http::Uri;
use hyper_util::client::{
    legacy::connect::proxy::Tunnel,
    proxy::matcher::{Intercept, Matcher},
};
use rustls::{
    ClientConfig, RootCertStore,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader},
    net::TcpStream,
    time::Instant,
};
use tokio_rustls::TlsConnector;
use tower_service::Service;

use super::{
    dial::{Dialer, dial},
    dns::Resolver,
    upstream_stream::UpstreamStream,
};
use crate::{
    config::{BaseUrl, Outbound, read_text},
    http::BoxError,
    system::lock,
};

pub const USER_AGENT: &str = concat!("arcgate/", env!("CARGO_PKG_VERSION"));
const HTTP2: &[u8] = b"h2";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// rustls asks for 4 KiB at a time, which would each be a system call.
const TLS_READ_BUFFER: usize = 32 << 10;
/// An older connection takes no further request, so that a changed DNS record is followed.
pub(super) const MAX_CONNECTION_AGE: Duration = Duration::from_mins(3);

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http1,
    Http2,
}

pub struct Connector {
    tls: Arc<ClientConfig>,
    tls_offering_http2: Arc<ClientConfig>,
    proxies: Arc<Matcher>,
    timeout: Duration,
    token_timeout: Duration,
    token_client: Mutex<(reqwest::Client, Instant)>,
}

impl Connector {
    pub fn new(settings: &Outbound) -> anyhow::Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted_roots(settings)?);
        let tls = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let proxies = Arc::new(Matcher::from_env());
        let Outbound { timeout, token_timeout, .. } = *settings;
        let token_client = Mutex::new((build_token_client(&tls, proxies.clone(), token_timeout)?, Instant::now()));
        let mut offering = tls.clone();
        offering.alpn_protocols = vec![HTTP2.into(), b"http/1.1".into()];
        Ok(Self { tls: tls.into(), tls_offering_http2: offering.into(), proxies, timeout, token_timeout, token_client })
    }

    /// A client for token calls, with the same trust and the same proxy as the data path.
    pub fn token_client(&self) -> reqwest::Client {
        let (client, built_at) = &mut *lock(&self.token_client);
        // reqwest's pool has no limit on age, so the whole client is replaced.
        if built_at.elapsed() >= MAX_CONNECTION_AGE
            && let Ok(new) = build_token_client(&self.tls, self.proxies.clone(), self.token_timeout)
        {
            *client = new;
            *built_at = Instant::now();
        }
        client.clone()
    }

    /// Offers protocols up to `best`, and tells which one the server chose.
    pub async fn connect(&self, server: &BaseUrl, best: Protocol) -> Result<(Box<dyn Socket>, Protocol), BoxError> {
        let connected = async {
            let socket = UpstreamStream::new(self.dial(server).await?, self.timeout);
            if !server.is_https() {
                return Ok((Box::new(socket) as Box<dyn Socket>, Protocol::Http1));
            }
            let name = ServerName::try_from(server.host().trim_matches(['[', ']']).to_owned())?;
            let tls = if best == Protocol::Http2 { &self.tls_offering_http2 } else { &self.tls };
            let socket = BufReader::with_capacity(TLS_READ_BUFFER, socket);
            let mut socket = TlsConnector::from(tls.clone()).connect(name, socket).await?;
            let (stream, session) = socket.get_mut();
            let protocol = if session.alpn_protocol() == Some(HTTP2) { Protocol::Http2 } else { Protocol::Http1 };
            stream.get_mut().is_multiplexed = protocol == Protocol::Http2;
            Ok((Box::new(socket), protocol))
        };
        let outcome = tokio::time::timeout(CONNECT_TIMEOUT.min(self.timeout), connected).await;
        outcome.unwrap_or_else(|_| Err(io::Error::from(io::ErrorKind::TimedOut).into()))
    }

    async fn dial(&self, server: &BaseUrl) -> Result<TcpStream, BoxError> {
        let address: Uri = server.origin().parse()?;
        let Some(proxy) = proxy_for(&self.proxies, server) else {
            return Ok(dial(&address).await?);
        };
        if proxy.uri().scheme_str() != Some("http") {
            return Err("HTTPS_PROXY must be an http:// address".into());
        }
        let mut tunnel = Tunnel::new(proxy.uri().clone(), Dialer);
        if let Some(credentials) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        Ok(tunnel.call(address).await?.into_inner())
    }
}

fn build_token_client(
    tls: &ClientConfig,
    proxies: Arc<Matcher>,
    timeout: Duration,
) -> reqwest::Result<reqwest::Client> {
    let proxy = reqwest::Proxy::custom(move |url| {
        let proxy = proxy_for(&proxies, &url.origin().ascii_serialization().parse().ok()?)?;
        let mut address = url::Url::parse(&proxy.uri().to_string()).ok()?;
        if let Some((user, password)) = basic_credentials(&proxy) {
            address.set_username(&user).and(address.set_password(Some(&password))).ok()?;
        }
        Some(address)
    });
    reqwest::Client::builder()
        .tls_backend_preconfigured(ClientConfig::clone(tls))
        .proxy(proxy)
        .dns_resolver(Resolver)
        // A 307 would carry the secret to wherever it points.
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(USER_AGENT)
        // Shorter than servers keep an idle connection, because a failed call is not repeated.
        .pool_idle_timeout(Duration::from_secs(2))
        // Divided among a host's addresses, so that a dead first one leaves time for the next.
        .connect_timeout(CONNECT_TIMEOUT.min(timeout / 2))
        .timeout(timeout)
        .build()
}

/// Only https goes through the proxy, which must not get to read a token.
fn proxy_for(proxies: &Matcher, server: &BaseUrl) -> Option<Intercept> {
    proxies.intercept(&server.origin().parse().ok().filter(|_| server.is_https())?)
}

fn basic_credentials(proxy: &Intercept) -> Option<(String, String)> {
    use base64::prelude::*;
    let encoded = proxy.basic_auth()?.as_bytes().strip_prefix(b"Basic ")?;
    let decoded = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    let escaped = |text: &str| text.replace('%', "%25");
    decoded.split_once(':').map(|(user, password)| (escaped(user), escaped(password)))
}

/// The system's roots and those in `outbound.ca_file`.
pub fn trusted_roots(settings: &Outbound) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let mut roots = rustls_native_certs::load_native_certs().certs;
    if let Some(path) = &settings.ca_file {
        roots.extend(read_certificates(path).context("outbound.ca_file")?);
    }
    Ok(roots)
}

/// Reads PEM, or the binary form that Windows exports as `.cer`.
pub fn read_certificates(path: &std::path::Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let unreadable = || format!("cannot read {}", path.display());
    let text = read_text(path).with_context(unreadable)?.text;
    let certificates: Vec<_> =
        CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>().with_context(unreadable)?;
    if !certificates.is_empty() {
        return Ok(certificates);
    }
    let binary = CertificateDer::from(std::fs::read(path).with_context(unreadable)?);
    if RootCertStore::empty().add(binary.clone()).is_err() {
        bail!("{} holds no certificate; it should have a line -----BEGIN CERTIFICATE-----", path.display());
    }
    Ok(vec![binary])
}
