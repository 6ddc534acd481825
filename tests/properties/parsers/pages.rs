//! The parsers of an app's page and of its Content-Security-Policy.

use std::sync::LazyLock;

use arcgate::internals::{
    config::Config,
    frontend::{csp, inject::ScriptInjection, integrity::IntegrityEdit},
    rewrite::document::DocumentEdit,
};
use http::{HeaderMap, HeaderValue, header::CONTENT_SECURITY_POLICY};

use super::{CONFIG, config, contains};

const TAG: &[u8] = br#"<script src="/app/_auth/client.js"></script>"#;

/// The page less the tag is the original, and a browser reads that tag as one.
pub fn inject(input: &[u8]) {
    // Without a route that has a path, a policy in the page needs no change.
    static WITHOUT_PATHS: LazyLock<Config> = LazyLock::new(|| config(&[]));
    let injected = |page: &[u8], config: &Config| ScriptInjection(config).apply(page, &[], &mut HeaderMap::new());
    let integrity = IntegrityEdit { config: &CONFIG, header_has_hashes: true };
    if let Some(page) = integrity.apply(input, input, &mut HeaderMap::new()) {
        assert!(["integrity", "manifest"].iter().any(|word| contains(&page.to_ascii_lowercase(), word.as_bytes())));
    }
    let Some(page) = injected(input, &WITHOUT_PATHS) else { return };
    if contains(&input.to_ascii_lowercase(), b"-src") {
        // Its policy may have to let client.js call.
        return assert!(contains(&page, TAG));
    }
    let is_place =
        |&at: &usize| page[at..].starts_with(TAG) && [&page[..at], &page[at + TAG.len()..]].concat() == input;
    let at = (0..page.len()).find(is_place).expect("only the tag is new");
    assert_eq!(injected(&page, &WITHOUT_PATHS), None);

    let with_routes = injected(input, &CONFIG).unwrap();
    assert!(with_routes.starts_with(&page[..at + TAG.len()]));
    assert!(with_routes == page || contains(&input.to_ascii_lowercase(), b"http-equiv"));

    // A page that is streamed gets the tag in the same place.
    let start = &input[..input.len() / 2];
    if !ScriptInjection(&CONFIG).needs_more(start)
        && let Some(early) = injected(start, &CONFIG)
    {
        assert!(early.starts_with(&page[..at + TAG.len()]));
    }
}

/// Each directive is its name and then its sources.
type Policy = Vec<Vec<String>>;

fn policy(text: &str) -> Policy {
    let directives = text.split(';').map(|directive| directive.split_ascii_whitespace().map(String::from).collect());
    directives.filter(|words: &Vec<_>| !words.is_empty()).collect()
}

fn policies(headers: &HeaderMap) -> Vec<Policy> {
    let lines: Vec<_> = headers.values().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
    lines.join(",").split(',').map(policy).filter(|policy| !policy.is_empty()).collect()
}

fn script_sources(policy: &Policy) -> Option<&[String]> {
    let named = |name| policy.iter().find(|directive| directive[0].eq_ignore_ascii_case(name));
    ["script-src-elem", "script-src", "default-src"].into_iter().find_map(named).map(|directive| &directive[1..])
}

#[track_caller]
fn assert_gains_only_arcgate(before: &Policy, after: &Policy, nonce: Option<&str>) {
    let is_arcgates = |source: &String| {
        ["http://maps.example/app/", "ws://maps.example/app/"].iter().any(|start| source.starts_with(start))
            || nonce.is_some_and(|nonce| *source == format!("'nonce-{nonce}'"))
    };
    let others = |words: &[String]| -> Vec<String> {
        words.iter().filter(|word| !is_arcgates(word) && !word.eq_ignore_ascii_case("'none'")).cloned().collect()
    };
    let (old, new) = after.split_at(before.len());
    assert!(old.iter().map(|words| others(words)).eq(before.iter().map(|words| others(words))), "{after:?}");
    assert!(new.iter().all(|directive| matches!(&*directive[0], "script-src" | "connect-src")), "{after:?}");
    assert_eq!(script_sources(after).map(others), script_sources(before).map(others));
}

/// Every policy stays, lets client.js in, and gains no source but arcgate. Each line is a header.
pub fn csp(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Some(fitted) = csp::fit_meta(&text, &CONFIG) {
        assert_gains_only_arcgate(&policy(&text), &policy(&fitted), None);
    }

    let lines = input.split(|&byte| byte == b'\n').filter_map(|line| HeaderValue::from_bytes(line).ok());
    let mut headers: HeaderMap = lines.map(|line| (CONTENT_SECURITY_POLICY, line)).collect();
    let before = policies(&headers);
    let nonce = csp::fit_headers(&mut headers, &CONFIG);
    assert!(nonce.as_ref().is_none_or(|nonce| !nonce.contains(['"', '<', '>', '&'])), "{nonce:?}");
    let after = policies(&headers);
    assert_eq!(after.len(), before.len());
    for (before, after) in before.iter().zip(&after) {
        assert_gains_only_arcgate(before, after, nonce.as_deref());
        let Some(sources) = script_sources(after) else { continue };
        let lists = |wanted: &str| sources.iter().any(|source| source.eq_ignore_ascii_case(wanted));
        let addresses =
            ["'self'", "*", "http:", "ws:", "http://maps.example", "http://maps.example/app/_auth/client.js"];
        let by_address = !lists("'strict-dynamic'") && addresses.into_iter().any(lists);
        let by_nonce = nonce.as_ref().is_some_and(|nonce| sources.contains(&format!("'nonce-{nonce}'")));
        assert!(by_address || by_nonce, "{after:?}");
    }
}
