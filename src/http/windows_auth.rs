//! Windows authentication, which a web server before ArcGIS may ask for and arcgate cannot give.

use http::{HeaderMap, StatusCode, header};

use super::headers;

/// What to tell an administrator, if this is a reply that asks for it.
pub fn windows_authentication(status: StatusCode, headers: &HeaderMap) -> Option<String> {
    if status != StatusCode::UNAUTHORIZED {
        return None;
    }
    let offers = |scheme: &&str| {
        let mut offered = headers::list(headers, header::WWW_AUTHENTICATE).filter_map(|offer| offer.split(' ').next());
        offered.any(|offered| offered.eq_ignore_ascii_case(scheme))
    };
    let schemes: Vec<_> = ["Negotiate", "NTLM"].into_iter().filter(offers).collect();
    (!schemes.is_empty()).then(|| {
        format!(
            "It asks for Windows authentication ({}), which arcgate cannot give. Use an address that does not ask: \
             for a portal, set portal.internal_url (https://HOST:7443/arcgis); for a server, make that the route's \
             upstream (https://HOST:6443/arcgis) and the public address its server_url. \
             Or allow anonymous authentication in IIS.",
            schemes.join(", ")
        )
    })
}
