//! The parsers of a request's body.

use std::{io::Read, slice::Chunks};

use arcgate::internals::http::{
    form::{self, Field, Filtered, FormFilter, Name},
    form_reader::FormReader,
    multipart::MultipartFilter,
};
use flate2::{Compression, read};
use http::{HeaderMap, HeaderValue, header};

use super::{contains, cuts, same_for_all};

pub fn form(input: &[u8]) {
    let (kept, fields) = same_for_all(cuts(input).map(|chunks| {
        let (mut filter, mut out) = (FormFilter::new(|_| true), Filtered::default());
        chunks.for_each(|chunk| filter.push(chunk, &mut out));
        filter.finish(&mut out);
        (out.bytes, out.fields)
    }));
    let is_token = |pair: &[u8]| {
        url::form_urlencoded::parse(pair)
            .next()
            .is_some_and(|(name, _)| name.trim_ascii().eq_ignore_ascii_case("token"))
    };
    let expected: Vec<_> = input.split(|&byte| byte == b'&').filter(|pair| !is_token(pair)).collect();
    // A name padded beyond all reason is left to upstream, where it can only be the client's own token.
    if input
        .split(|&byte| byte == b'&')
        .all(|pair| pair.iter().take_while(|&&byte| byte != b'=').count() <= Name::MAX_LEN)
    {
        assert_eq!(kept, expected.join(&b'&'));
    }
    assert!(fields.iter().all(|field| !kept[field.range.start as usize..field.range.end as usize].contains(&b'&')));
    if let Ok(query) = str::from_utf8(input) {
        assert_eq!(
            form::without(query, |pair| pair.known_name() == Some(Name::Token)).as_bytes(),
            expected.join(&b'&')
        );
    }
}

pub fn without_token_parts(input: &[u8]) -> Vec<u8> {
    let (kept, fields) = same_for_all(cuts(input).map(|chunks| {
        let (mut filter, mut out) =
            (MultipartFilter::new("multipart/form-data; boundary=\"b\"", |_| true).unwrap(), Filtered::default());
        chunks.for_each(|chunk| filter.push(chunk, &mut out));
        filter.finish(&mut out);
        (out.bytes, out.fields)
    }));
    let bounds: Vec<_> =
        fields.iter().flat_map(|field| [field.range.start, field.range.end]).chain([kept.len() as u64]).collect();
    assert!(bounds.is_sorted(), "{fields:?}");
    kept
}

pub fn multipart(input: &[u8]) {
    let kept = without_token_parts(input);
    assert!(kept == input || kept.len() < input.len() && contains(&input.to_ascii_lowercase(), b"token"));
}

/// What stays of a body, its fields, and the tokens that were taken out. None if it is refused.
fn read_body(kind: &'static str, coding: &'static str, chunks: Chunks<u8>) -> Option<(Vec<u8>, Vec<Field>, usize)> {
    let headers = [(header::CONTENT_TYPE, kind), (header::CONTENT_ENCODING, coding)];
    let headers = HeaderMap::from_iter(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    let (mut reader, mut out) = (FormReader::new(&headers, |_| true).ok()?, Filtered::default());
    for mut chunk in chunks {
        while reader.push(&mut chunk, &mut out).ok()? > 0 {}
        assert!(chunk.is_empty());
    }
    reader.finish(&mut out).ok()?;
    Some((out.bytes, out.fields, out.tokens.len()))
}

/// Compression hides nothing from the filters. The first byte chooses the body's type and coding.
pub fn form_reader(input: &[u8]) {
    let Some((choice, body)) = input.split_first() else { return };
    let kind = ["application/x-www-form-urlencoded", "multipart/form-data; boundary=b"][usize::from(choice % 2)];
    let (coding, mut encoder): (_, Box<dyn Read>) = match choice % 3 {
        0 => ("gzip", Box::new(read::GzEncoder::new(body, Compression::fast()))),
        1 => ("deflate", Box::new(read::ZlibEncoder::new(body, Compression::fast()))),
        _ => ("deflate", Box::new(read::DeflateEncoder::new(body, Compression::fast()))),
    };
    let mut compressed = Vec::new();
    encoder.read_to_end(&mut compressed).unwrap();
    // A decoder clears a large buffer for each chunk, so the chunks are few.
    let in_halves = |sent: &[u8]| read_body(kind, coding, sent.chunks(sent.len() / 2 + 1));

    let plain = read_body(kind, "identity", body.chunks(usize::MAX));
    assert!(plain.is_some());
    assert_eq!(in_halves(&compressed), plain);
    assert_eq!(in_halves(&compressed[..compressed.len() - 1]), None);
    assert_eq!(in_halves(body), read_body(kind, coding, body.chunks(usize::MAX)));
}
