//! Tells the ETag of a changed document from the original's, and gives the server its own tag back.

use std::borrow::Cow;

use http::{HeaderMap, HeaderValue, header};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use crate::http::headers;

/// Follows the mark in a tag that holds the upstream's own whole, and encoded.
const ENCODED_TAG: &str = "-e";
const UNFIT_FOR_TAG: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b',').add(b'%').add(b'\\');

/// The tag becomes weak, as the bytes differ, and a date alone would outlive a change of settings.
pub fn mark_validators(headers: &mut HeaderMap, mark: &str) {
    let is_unmarked = |tag: &&[u8]| memchr::memmem::find(tag, mark.as_bytes()).is_none();
    let marked = headers.get(header::ETAG).map(HeaderValue::as_bytes).filter(is_unmarked).map(|tag| {
        let encoded = |bytes| Cow::from(percent_encode(bytes, UNFIT_FOR_TAG));
        match tag {
            [b'"', opaque @ .., b'"'] if encoded(opaque).len() == opaque.len() => {
                format!("W/\"{}{mark}\"", encoded(opaque))
            }
            // ArcGIS Server leaves out the quotes, and compares what comes back as text.
            _ => format!("W/\"{}{mark}{ENCODED_TAG}\"", encoded(tag)),
        }
    });
    if let Some(marked) = marked {
        headers.insert(header::ETAG, headers::value(marked));
    }
    if headers.contains_key(header::ETAG) {
        headers.remove(header::LAST_MODIFIED);
    }
}

/// Gives upstream back its own tags as it spelled them, and tells whether any was marked.
pub fn unmark_validators(request: &mut HeaderMap, mark: &str) -> bool {
    let unmarked = |tag: &str| match tag.trim_start_matches("W/").trim_matches('"').split_once(mark) {
        Some((encoded, ENCODED_TAG)) => percent_decode_str(encoded).collect(),
        Some((opaque, _)) => format!("\"{opaque}\"").into_bytes(),
        None => Vec::from(tag),
    };
    let mut has_mark = false;
    for condition in [header::IF_NONE_MATCH, header::IF_MATCH] {
        if headers::text(request, &condition).is_some_and(|tags| tags.contains(mark)) {
            let tags: Vec<_> = headers::list(request, &condition).map(unmarked).collect();
            request.insert(condition, headers::value(tags.join(&b", "[..])));
            has_mark = true;
        }
    }
    has_mark
}
