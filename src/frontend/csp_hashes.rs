//! The hashes by which a Content-Security-Policy allows inline code.

use std::collections::HashMap;

use aws_lc_rs::digest;
use base64::{Engine, prelude::BASE64_STANDARD};
use http::HeaderMap;

use super::csp::{Policy, edit_headers, edit_text, of_headers};

static ALGORITHMS: [(&str, &digest::Algorithm); 3] =
    [("sha256", &digest::SHA256), ("sha384", &digest::SHA384), ("sha512", &digest::SHA512)];

fn hash_of(source: &str) -> Option<(&str, &str)> {
    let (name, hash) = source.strip_prefix('\'')?.strip_suffix('\'')?.split_once('-')?;
    ALGORITHMS.iter().any(|(known, _)| known.eq_ignore_ascii_case(name)).then_some((name, hash))
}

pub fn header_has_hashes(headers: &HeaderMap) -> bool {
    of_headers(headers).any(|policy| policy.split([' ', '\t', ';']).any(|source| hash_of(source).is_some()))
}

/// Gives inline code that arcgate has changed a hash of its own, wherever the policy has the one for its original.
pub struct NewHashes(HashMap<(String, String), String>);

impl NewHashes {
    pub fn of<'a>(changed: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let mut sources = HashMap::new();
        for (original, now) in changed {
            for (name, algorithm) in ALGORITHMS {
                let [original, now] =
                    [original, now].map(|code| BASE64_STANDARD.encode(digest::digest(algorithm, code)));
                sources.insert((name.into(), original.trim_end_matches('=').into()), format!("'{name}-{now}'"));
            }
        }
        Self(sources)
    }

    fn add_to(&self, policy: &mut Policy) {
        let new_source = |source: &String| {
            let (name, hash) = hash_of(source)?;
            self.0.get(&(name.to_ascii_lowercase(), hash.trim_end_matches('=').replace('-', "+").replace('_', "/")))
        };
        for directive in &mut policy.0 {
            let new: Vec<_> = directive.iter().filter_map(new_source).cloned().collect();
            directive.extend(new);
        }
    }

    pub fn fit_meta(&self, text: &str) -> Option<String> {
        edit_text(text, |policy| self.add_to(policy))
    }

    pub fn fit_headers(&self, headers: &mut HeaderMap) {
        edit_headers(headers, |policy| self.add_to(policy));
    }
}
