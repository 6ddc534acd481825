//! Tells from an error's types why a connection failed.

use std::{error::Error, io, sync::Arc};

use hyper_util::client::legacy::connect::{HttpConnector, proxy::Tunnel};
use rustls::{AlertDescription as Alert, CertificateError};

/// hyper-util does not export this type by name.
type TunnelError = <Tunnel<HttpConnector> as tower_service::Service<http::Uri>>::Error;

/// `ENFILE` and `EMFILE`, or `WSAEMFILE`. `io::ErrorKind` has no kind for them.
const OUT_OF_DESCRIPTORS: &[i32] = if cfg!(windows) { &[10024] } else { &[23, 24] };

#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(test, derive(clap::ValueEnum))]
pub enum ConnectionFault {
    Unreachable,
    UntrustedCertificate,
    /// This and the next two take a look at the certificate, which only `check --connect` has.
    SelfSigned,
    UnknownAuthority,
    ShortKey,
    BadSignature,
    MarkedAsAuthority,
    NoAlternativeName,
    WeakSignature,
    OutsideDates,
    WrongName,
    UnusableCertificate,
    WantsClientCertificate,
    OldTls,
    HandshakeClosed,
    NotTls,
    NotHttp,
    NoReply,
    ProxyLogin,
    OutOfDescriptors,
}

impl ConnectionFault {
    /// For a connection that could not be made.
    pub fn of_connecting(error: &(dyn Error + 'static)) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        if let Some(error) = causes::<rustls::Error>(error).next() {
            return Self::of_tls(error).unwrap_or(Self::Unreachable);
        }
        let of_io = |error: &io::Error| match (error.kind(), error.raw_os_error()) {
            (ConnectionReset | BrokenPipe | UnexpectedEof, _) => Some(Self::HandshakeClosed),
            (_, Some(code)) if OUT_OF_DESCRIPTORS.contains(&code) => Some(Self::OutOfDescriptors),
            _ => None,
        };
        match causes::<TunnelError>(error).next() {
            Some(TunnelError::ProxyAuthRequired) => Self::ProxyLogin,
            Some(TunnelError::TunnelUnexpectedEof) => Self::HandshakeClosed,
            _ => causes(error).find_map(of_io).unwrap_or(Self::Unreachable),
        }
    }

    /// For a connection that was made, and then brought no reply.
    pub fn once_connected(error: &(dyn Error + 'static)) -> Self {
        // In TLS 1.3 a server refuses a client only after the client has finished its handshake.
        if causes(error).find_map(Self::of_tls) == Some(Self::WantsClientCertificate) {
            Self::WantsClientCertificate
        } else if causes(error).any(hyper::Error::is_parse) {
            Self::NotHttp
        } else {
            Self::NoReply
        }
    }

    fn of_tls(error: &rustls::Error) -> Option<Self> {
        use rustls::Error::*;
        Some(match error {
            InvalidCertificate(error) => Self::of_certificate(error),
            AlertReceived(Alert::CertificateRequired) => Self::WantsClientCertificate,
            NoCertificatesPresented
            | AlertReceived(Alert::BadCertificate | Alert::CertificateUnknown | Alert::UnsupportedCertificate) => {
                Self::UnusableCertificate
            }
            PeerIncompatible(_) | AlertReceived(Alert::HandshakeFailure | Alert::ProtocolVersion) => Self::OldTls,
            InvalidMessage(_) => Self::NotTls,
            _ => return None,
        })
    }

    fn of_certificate(error: &CertificateError) -> Self {
        use CertificateError::*;
        match error {
            UnknownIssuer => Self::UntrustedCertificate,
            BadSignature => Self::BadSignature,
            UnsupportedSignatureAlgorithmContext { .. } | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
                Self::WeakSignature
            }
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => Self::OutsideDates,
            NotValidForNameContext { presented, .. } if presented.is_empty() => Self::NoAlternativeName,
            NotValidForName | NotValidForNameContext { .. } => Self::WrongName,
            Other(other) => match other.0.downcast_ref() {
                Some(webpki::Error::CaUsedAsEndEntity) => Self::MarkedAsAuthority,
                // Versions before 3 have no extensions.
                Some(webpki::Error::UnsupportedCertVersion) => Self::NoAlternativeName,
                _ => Self::UnusableCertificate,
            },
            _ => Self::UnusableCertificate,
        }
    }

    /// None unless arcgate refused the server's certificate.
    pub fn in_certificate(error: &(dyn Error + 'static)) -> Option<Self> {
        causes::<rustls::Error>(error).find_map(|error| match error {
            rustls::Error::InvalidCertificate(error) => Some(Self::of_certificate(error)),
            _ => None,
        })
    }

    /// A sentence about the server.
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Unreachable => "It cannot be reached.",
            Self::UntrustedCertificate => "Its certificate is not from a trusted authority.",
            Self::SelfSigned => "Its certificate is self-signed, as ArcGIS installs it, and is not trusted.",
            Self::UnknownAuthority => "Its certificate goes back to an authority that is not trusted.",
            Self::ShortKey => "Its certificate or an issuer has a short RSA key.",
            Self::BadSignature => {
                "Its certificate or an issuer has an RSA key of fewer than 2048 bits, such as 1024, \
                 or outbound.ca_file holds another certificate of the same name."
            }
            Self::MarkedAsAuthority => {
                "Its certificate is marked as an authority's (CA:TRUE), as self-signed ones often are, \
                 and no server may use such a one."
            }
            Self::NoAlternativeName => {
                "Its certificate has no subject alternative name (SAN), and a common name does not count."
            }
            Self::WeakSignature => "Its certificate is signed in a way that is not accepted, such as with SHA-1.",
            Self::OutsideDates => "Its certificate is outside its dates.",
            Self::WrongName => "Its certificate is made out to another host name.",
            Self::UnusableCertificate => {
                "Its certificate cannot be used by a web server, or it asks for one from arcgate, which has none."
            }
            Self::WantsClientCertificate => "It asks for a client certificate, which arcgate cannot give.",
            Self::OldTls => "It offers only older ciphers, which arcgate does not speak.",
            Self::HandshakeClosed => "It closed the connection during the TLS handshake.",
            Self::NotTls => "It does not speak TLS on this port.",
            Self::NotHttp => "Its reply is not valid HTTP.",
            Self::NoReply => "It took the connection, and gave no whole reply.",
            Self::ProxyLogin => "The proxy in HTTPS_PROXY wants a login.",
            Self::OutOfDescriptors => "arcgate has no free file descriptor.",
        }
    }
}

/// The errors of one type among `error` and its causes, the outermost first.
fn causes<'a, E: Error + 'static>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a E> {
    // The `source` of these two skips the error that they wrap. redis keeps its causes in an `Arc`.
    let chain = std::iter::successors(Some(error), |&error| {
        match (error.downcast_ref::<io::Error>(), error.downcast_ref::<Arc<dyn Error + Send + Sync>>()) {
            (Some(error), _) => error.get_ref().map(|inner| inner as _),
            (_, Some(shared)) => Some(&**shared as _),
            _ => error.source(),
        }
    });
    chain.filter_map(|error| error.downcast_ref())
}
