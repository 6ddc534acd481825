//! Says what is wrong with a certificate that was refused.
//!
//! rustls names only the first fault that it meets, and has one word for several. So this looks at the certificate.

use std::{
    sync::{Arc, OnceLock},
    time::SystemTime,
};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, ServerName, UnixTime},
};

use crate::{
    config::BaseUrl,
    errors::{Cause, ConnectionFault as Fault, advice, remedy},
    http::certificate::CertificateFacts,
};

const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

/// Keeps the chain that a server shows, and refuses it, so that no request is ever sent.
#[derive(Debug, Default)]
struct ChainRecorder(OnceLock<Vec<CertificateDer<'static>>>);

const REFUSAL: Error = Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure);

impl ServerCertVerifier for ChainRecorder {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        issuers: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.0.get_or_init(|| [own].into_iter().chain(issuers).map(|der| der.clone().into_owned()).collect());
        Err(REFUSAL)
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(REFUSAL)
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(REFUSAL)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        default_provider().signature_verification_algorithms.supported_schemes()
    }
}

async fn chain_of(server: &BaseUrl) -> Option<Vec<CertificateFacts>> {
    let recorder = Arc::new(ChainRecorder::default());
    let tls = ClientConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let tls = tls.ok()?.dangerous().with_custom_certificate_verifier(recorder.clone()).with_no_client_auth();
    let client = reqwest::Client::builder().tls_backend_preconfigured(tls).timeout(TIMEOUT).build().ok()?;
    let _ = client.head(server.origin()).send().await;
    recorder.0.get()?.iter().map(CertificateFacts::of).collect()
}

/// `verdict` is the fault that rustls named. None if the certificate adds nothing to it.
pub async fn diagnose(server: &BaseUrl, verdict: Fault) -> Option<String> {
    let chain = chain_of(server).await?;
    let ((own, issuers), host) = (chain.split_first()?, server.host());
    let is_untrusted = verdict == Fault::UntrustedCertificate;
    let remedy = |fault| remedy(Cause::Connection(fault));

    let (facts, faults): (Vec<_>, Vec<_>) = faults(own, issuers, verdict).into_iter().unzip();
    if !faults.is_empty() {
        let (kind, trust) = match own.is_self_signed {
            true => ("self-signed certificate", " If the new one is self-signed too, name it in outbound.ca_file."),
            false if is_untrusted => ("certificate", " Its issuer is not trusted either; see outbound.ca_file."),
            false => ("certificate", ""),
        };
        let mut remedies: Vec<_> = faults.into_iter().map(remedy).collect();
        remedies.dedup();
        return Some(format!("Its {kind} {}. {}{trust}", facts.join(", and "), remedies.join(" ")));
    }
    let trust = match own.is_self_signed {
        true if is_untrusted || verdict == Fault::BadSignature => Some(advice(Fault::SelfSigned)),
        false if is_untrusted => Some(format!(
            "Its certificate goes back to \"{}\", which is not trusted. {}",
            chain.last()?.issuer,
            remedy(Fault::UnknownAuthority)
        )),
        _ => None,
    };
    let name = (!own.covers(host)).then(|| {
        format!("Its certificate is made out to {}, not to {host}. {}", own.names.join(", "), remedy(Fault::WrongName))
    });
    [trust, name].into_iter().flatten().reduce(|trust, name| format!("{trust} {name}"))
}

/// The faults that only a new certificate can mend, each with what this one shows of it.
fn faults(own: &CertificateFacts, issuers: &[CertificateFacts], verdict: Fault) -> Vec<(String, Fault)> {
    let short_issuer = issuers.iter().find_map(|issuer| issuer.short_key).filter(|_| verdict == Fault::BadSignature);
    let faults = [
        own.short_key.map(|bits| (format!("has an RSA key of only {bits} bits"), Fault::ShortKey)),
        short_issuer.map(|bits| (format!("has an issuer with an RSA key of only {bits} bits"), Fault::ShortKey)),
        own.names.is_empty().then(|| {
            ("has no subject alternative name (SAN), and a common name does not count".into(), Fault::NoAlternativeName)
        }),
        own.is_authority.then(|| {
            ("is marked as an authority's (CA:TRUE), which no server may use".into(), Fault::MarkedAsAuthority)
        }),
        (verdict == Fault::WeakSignature)
            .then(|| ("has a signature of a kind that is not accepted, such as SHA-1".into(), Fault::WeakSignature)),
        (own.not_after < SystemTime::now())
            .then(|| (format!("expired on {}", humantime::format_rfc3339_seconds(own.not_after)), Fault::OutsideDates)),
    ];
    faults.into_iter().flatten().collect()
}
