//! The listener's certificate, which follows its files.

mod certificate_files;
pub mod pkcs12;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use arc_swap::ArcSwap;
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs::{Ticketer, default_provider},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio_rustls::TlsAcceptor;

use crate::{
    config::{self, BaseUrl},
    http::certificate::CertificateFacts,
    system::lock,
};

const WARN_BEFORE_END: Duration = Duration::from_hours(14 * 24);

pub struct Certificate {
    pub acceptor: TlsAcceptor,
    files: config::Tls,
    current: Arc<Current>,
    /// The fingerprint of the files as last read. Opening a PKCS #12 file is slow on purpose.
    last_read: Mutex<String>,
}

#[derive(Debug)]
struct Current(ArcSwap<CertifiedKey>);

impl ResolvesServerCert for Current {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}

impl Certificate {
    pub fn load(files: config::Tls) -> anyhow::Result<Self> {
        let last_read = certificate_files::fingerprint(&files).into();
        let current = Arc::new(Current(ArcSwap::from_pointee(certificate_files::read(&files)?)));
        let mut tls = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(current.clone());
        tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        tls.ticketer = Ticketer::new()?;
        Ok(Self { acceptor: Arc::new(tls).into(), files, current, last_read })
    }

    /// A pair that does not fit, as halfway through a renewal, changes nothing.
    pub fn reload(&self, public_url: &BaseUrl) {
        let fingerprint = certificate_files::fingerprint(&self.files);
        if std::mem::replace(&mut *lock(&self.last_read), fingerprint.clone()) == fingerprint {
            return;
        }
        match certificate_files::read(&self.files) {
            Ok(renewed) if renewed.cert != self.current.0.load().cert => {
                self.current.0.store(Arc::new(renewed));
                tracing::info!("picked up a renewed certificate");
                self.warnings(public_url).iter().for_each(|warning| tracing::warn!("{warning}"));
            }
            Ok(_) => {}
            Err(error) => tracing::warn!("the old certificate stays: {}", format!("{error:#}").replace('\n', "; ")),
        }
    }

    fn facts(&self) -> Option<CertificateFacts> {
        CertificateFacts::of(self.current.0.load().cert.first()?)
    }

    /// When the certificate that is being served ends, or an intermediate one that is served with it.
    pub fn not_after(&self) -> Option<SystemTime> {
        let current = self.current.0.load();
        let issuers =
            current.cert.iter().skip(1).filter_map(CertificateFacts::of).filter(|issuer| !issuer.is_self_signed);
        Some(issuers.map(|issuer| issuer.not_after).fold(self.facts()?.not_after, SystemTime::min))
    }

    /// Why browsers refuse it, or soon will. A balancer may not mind, so neither stops the start.
    pub fn warnings(&self, public_url: &BaseUrl) -> Vec<String> {
        let (Some(facts), Some(end)) = (self.facts(), self.not_after()) else { return Vec::new() };
        let (now, date, host) = (SystemTime::now(), humantime::format_rfc3339_seconds, public_url.host());
        let whose = if end < facts.not_after { "has an issuer in its file that " } else { "" };
        let dates = match end.duration_since(now) {
            Err(_) => Some(format!("{whose}expired on {}, so browsers refuse it; renew it", date(end))),
            Ok(left) if left <= WARN_BEFORE_END => {
                Some(format!("{whose}expires within 14 days, on {}; renew it, which needs no restart", date(end)))
            }
            Ok(_) if now < facts.not_before => {
                Some(format!("is not valid before {}; check this machine's clock", date(facts.not_before)))
            }
            Ok(_) => None,
        };
        let names = (!facts.covers(host)).then(|| {
            let covered = match facts.names.join(", ") {
                names if names.is_empty() => "has no subject alternative name".into(),
                names => format!("is made out to {names}"),
            };
            format!("does not cover {host}, the host of public_url, as it {covered}; correct public_url, or get one that does")
        });
        dates.into_iter().chain(names).map(|warning| format!("tls.cert_file: the certificate {warning}")).collect()
    }
}
