//! `/_auth/client.js`, which is the same for everyone, so that any cache may keep it.

use std::{io::Write, sync::OnceLock};

use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use http::{HeaderMap, HeaderValue, Method, header};

use crate::{
    config::BaseUrl,
    crypto::hash_text,
    gateway::Call,
    http::{Problem, Response, coding, conditions, headers, reply::JAVASCRIPT},
};

const START: &str = include_str!("../pages/client/start.js");
const PARTS: [&str; 5] = [
    include_str!("../pages/client/addresses.js"),
    include_str!("../pages/client/session.js"),
    include_str!("../pages/client/identity.js"),
    include_str!("../pages/client/elements.js"),
    include_str!("../pages/client/requests.js"),
];

struct Form {
    body: Bytes,
    tag: HeaderValue,
}

/// Plain and compressed. `public_url` lasts as long as the process.
fn forms(public_url: &BaseUrl) -> &'static [Form; 2] {
    static FORMS: OnceLock<[Form; 2]> = OnceLock::new();
    FORMS.get_or_init(|| {
        let (base, code) = (serde_json::Value::from(public_url.as_str()), PARTS.concat());
        // A page may hold the script twice, such as once by arcgate's hand and once by a loader's.
        let script =
            format!("window.arcgate?.register || (() => {{\n\"use strict\";\n{START}start({base}, (ARCGATE) => {{\n{code}}});\n}})();\n");
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        let compressed = encoder.write_all(script.as_bytes()).and_then(|()| encoder.finish()).expect("it writes to memory");
        [script.into_bytes(), compressed].map(|body| Form { tag: headers::value(format!("\"{:.22}\"", hash_text(&body))), body: body.into() })
    })
}

pub fn serve(call: &mut Call<'_>) -> Result<Response, Problem> {
    if !matches!(call.method, Method::GET | Method::HEAD) {
        return Err(Problem::wrong_method("GET, HEAD"));
    }
    call.log.operation = "client.js".into();
    let takes_gzip = coding::accepts_gzip(&call.headers);
    let Form { body, tag } = &forms(&call.gateway.config.public_url)[usize::from(takes_gzip)];
    let fixed = [
        (header::CONTENT_TYPE, JAVASCRIPT),
        (header::CACHE_CONTROL, "max-age=600"),
        (header::VARY, "Accept-Encoding"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let fixed = fixed.into_iter().chain(takes_gzip.then_some((header::CONTENT_ENCODING, "gzip")));
    let mut headers: HeaderMap = fixed.map(|(name, value)| (name, HeaderValue::from_static(value))).collect();
    headers.insert(header::ETAG, tag.clone());
    let (reply, part) = conditions::answer(&call.method, &call.headers, headers, body.len() as u64);
    Ok(reply.map(|_| body.slice(..part.end as usize).into()))
}
