//! What an administrator can do about each failure. Replies, the status page, `check` and the manual all say this.

use super::{connection::ConnectionFault, kind::Kind};

#[derive(Clone, Copy)]
pub enum Cause {
    Own(Kind),
    Connection(ConnectionFault),
    /// The server's status or the code of the error in its reply, which is 0 for an error without one.
    Upstream(u16),
}

pub fn remedy(cause: Cause) -> &'static str {
    use Cause::{Connection, Own, Upstream};
    use ConnectionFault as F;
    use Kind as K;
    match cause {
        Own(K::BadRequest | K::WrongMethod) => "The app or the script that sends this must change.",
        Own(K::SignInFailed) => "Check that people open exactly public_url, and that they accept its cookies.",
        Own(K::SignedOut) => "The person must sign in again, or make a new personal key.",
        Own(K::NotAdmitted) => "If this person should have access, add them to the allow list that applies.",
        Own(K::OperationRefused) => "See the route's read_only, reads and allow_admin.",
        Own(K::OriginRefused) => {
            "Add the page's origin to cors.origins, or on a legacy path to legacy.allowed_referers."
        }
        Own(K::TargetRefused) => {
            "Add a route or an alias for the server that the app names, or change upstream to https."
        }
        Own(K::NotFound) => "Add a route for this path, or correct the app's address.",
        Own(K::SlowRequest) => "The client's connection is slow or broken. See limits.request_timeout.",
        Own(K::BodyTooLarge) => "Raise limits.max_body if uploads of this size are wanted.",
        Own(K::UrlTooLong) => "The app or the script must send the parameters by POST.",
        Own(K::RateLimited) => "Raise the route's rate_limit. Behind a balancer, set trusted_proxies.",
        Own(K::UpstreamUnreachable | K::TokenRejected | K::CredentialRefused | K::PortalUnavailable) => {
            "Run `arcgate check --connect`, which tries the portal and each server."
        }
        Own(K::UpstreamBroken) => "Read that server's log, and run `arcgate check --connect`.",
        Own(K::OutcomeUnknown) => {
            "Check in ArcGIS whether the change was made before anyone repeats it. If it happens often, try \
             outbound.http2 = false."
        }
        Own(K::StoreUnavailable) => "See the session store's state at the top of the status page, and the log.",
        Own(K::NoRoom) => {
            "See the disk under data_dir, limits.max_spool, limits.max_reply_memory and outbound.max_connections."
        }
        Own(K::Internal) => "Find the request's line in the log, which names the cause.",
        Own(K::SettingsChanged) => "The client can send the request again.",
        Own(K::UpstreamSlow) => "Look at the server's load, or raise outbound.timeout.",
        Own(K::Shutdown) => "If it was a write, check in ArcGIS whether the change was made.",

        Connection(F::Unreachable) => "Check its address, DNS, the firewall, and HTTPS_PROXY and NO_PROXY.",
        Connection(F::UntrustedCertificate) => {
            "outbound.ca_file must name a file with the issuer's certificate or, if it is self-signed as ArcGIS \
             Server installs it, with that certificate itself."
        }
        Connection(F::SelfSigned) => {
            "Export that very certificate and name the file in outbound.ca_file, or give the server one from your \
             own authority."
        }
        Connection(F::UnknownAuthority) => {
            "Name a file with that authority's certificate in outbound.ca_file; if it is a public one, the server \
             leaves out part of its chain."
        }
        Connection(F::ShortKey) => "Have a new one issued, with keys of at least 2048 bits throughout its chain.",
        Connection(F::BadSignature) => "Replace the one at fault; `arcgate check --connect` tells which.",
        Connection(F::MarkedAsAuthority) => {
            "Have a new one made with CA:FALSE, and put it or its issuer in outbound.ca_file."
        }
        Connection(F::NoAlternativeName) => "Have a new one issued with the host name as a SAN.",
        Connection(F::WeakSignature) => "Have a new one issued with SHA-256.",
        Connection(F::OutsideDates) => "Either renew it, or correct this machine's clock.",
        Connection(F::WrongName) => {
            "Use a host name that its certificate is made out to, or have this one added to it."
        }
        Connection(F::UnusableCertificate) => {
            "Have a server certificate issued for it, or use an address that does not ask."
        }
        Connection(F::WantsClientCertificate) => "Use an address that does not ask.",
        Connection(F::OldTls) => "It must offer TLS 1.3, or TLS 1.2 with ECDHE and AES-GCM or ChaCha20.",
        Connection(F::HandshakeClosed) => {
            "IIS does that if it has no https binding for this host name, or offers neither TLS 1.3 nor TLS 1.2 \
             with ECDHE and AES-GCM ciphers. A firewall that inspects TLS can do it too."
        }
        Connection(F::NotTls) => "Check the port, and http against https.",
        Connection(F::NotHttp) => {
            "If the address says http, try https. Otherwise check the port, and the server's log."
        }
        Connection(F::NoReply) => "Check http against https, the server's log, and any firewall on the way.",
        Connection(F::ProxyLogin) => {
            "Put a user and a password in its address, or list this host in NO_PROXY: arcgate cannot give Windows \
             authentication (Negotiate, NTLM)."
        }
        Connection(F::OutOfDescriptors) => "Raise its limit, or lower limits.max_connections.",

        Upstream(498 | 499) => "The service wants a token, and this route adds none. Give the route a credential.",
        Upstream(401 | 403) => {
            "Share the item with this person, or with the route's account, and check that they may do this."
        }
        Upstream(404) => {
            "Check the service's name and folder, and the route's upstream. A missing tile is normal outside a \
             cache."
        }
        Upstream(429) => "The server is limiting requests. Give the route a rate_limit.",
        Upstream(0 | 500..) => {
            "See whether the service is started, and read the server's log in ArcGIS Server Manager."
        }
        Upstream(1..500) => {
            "The server does not accept what the app asks. Check that the layer and its fields still exist."
        }
    }
}

/// What is wrong with a connection, and its remedy.
pub fn advice(fault: ConnectionFault) -> String {
    format!("{} {}", fault.describe(), remedy(Cause::Connection(fault)))
}

#[cfg(test)]
mod tests {
    // Its derive lists an enum's variants, so a new one cannot be left out.
    use clap::ValueEnum;

    use super::*;

    /// The cells of the table under `heading`, without code marks and links.
    fn table(heading: &str) -> Vec<Vec<String>> {
        let plain = |cell: &str| {
            let mut pieces = cell.trim().split("](");
            let first = pieces.next().unwrap().to_owned();
            pieces.fold(first, |text, piece| text + piece.split_once(')').unwrap().1).replace(['`', '['], "")
        };
        let section = include_str!("../../docs/troubleshooting.md").split_once(heading).unwrap().1;
        let rows = section.lines().skip_while(|line| !line.starts_with('|')).take_while(|line| line.starts_with('|'));
        rows.skip(2).map(|row| row.trim_matches('|').split('|').map(plain).collect()).collect()
    }

    #[test]
    fn the_manual_has_each_error_with_its_status_and_remedy() {
        let (rows, kinds) = (table("## arcgate's errors"), Kind::value_variants());
        for &kind in kinds {
            let status = if kind == Kind::Shutdown { "none".into() } else { kind.status().as_u16().to_string() };
            let wanted = [status, kind.code().replace("ARCGATE_", ""), remedy(Cause::Own(kind)).replace('`', "")];
            assert!(rows.iter().any(|row| [&row[0], &row[1], &row[3]] == wanted.each_ref()), "no row {wanted:?}");
        }
        assert_eq!(rows.len(), kinds.len());
    }

    #[test]
    fn the_manual_has_each_fault_of_a_connection_with_its_remedy() {
        let row = |&fault: &ConnectionFault| {
            vec![fault.describe().to_owned(), remedy(Cause::Connection(fault)).replace('`', "")]
        };
        let wanted: Vec<_> = ConnectionFault::value_variants().iter().map(row).collect();
        assert_eq!(table("## arcgate cannot reach a server"), wanted);
    }
}
