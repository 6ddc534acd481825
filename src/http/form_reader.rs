//! Chooses how a request's body is read: as a form, as multipart, or as bytes that mean nothing to arcgate.

use http::{HeaderMap, header};

use super::{
    Kind, Problem,
    coding::{Coding, Decoder},
    form::{Filtered, FormFilter, IsUnwanted},
    headers,
    multipart::MultipartFilter,
};

const DECODED_AT_ONCE: usize = 256 << 10;

pub struct FormReader {
    filter: Filter,
    /// For a compressed form, in which a token could not be found otherwise.
    decoder: Option<Box<Decoder>>,
}

enum Filter {
    None,
    Form(FormFilter),
    Multipart(Box<MultipartFilter>),
}

impl Filter {
    fn for_body(headers: &HeaderMap, is_unwanted: IsUnwanted) -> Self {
        if headers::has_media_type(headers, "application/x-www-form-urlencoded") {
            return Self::Form(FormFilter::new(is_unwanted));
        }
        let content_type = headers::text(headers, header::CONTENT_TYPE)
            .filter(|_| headers::has_media_type(headers, "multipart/form-data"));
        let multipart = content_type.and_then(|content_type| MultipartFilter::new(content_type, is_unwanted));
        multipart.map_or(Self::None, |filter| Self::Multipart(Box::new(filter)))
    }

    fn push(&mut self, chunk: &[u8], out: &mut Filtered) {
        match self {
            Self::None => out.keep(chunk),
            Self::Form(filter) => filter.push(chunk, out),
            Self::Multipart(filter) => filter.push(chunk, out),
        }
    }
}

/// Some clients name a character set as their coding, and servers pass over it. So only these count.
fn compression(headers: &HeaderMap) -> Result<Option<Coding>, Problem> {
    let names = headers::list(headers, header::CONTENT_ENCODING).map(str::to_ascii_lowercase);
    let mut compressions = names.filter_map(|name| match &*name {
        "gzip" | "x-gzip" => Some(Some(Coding::Gzip)),
        "deflate" => Some(Some(Coding::Deflate)),
        "br" | "zstd" | "compress" | "x-compress" => Some(None),
        _ => None,
    });
    match (compressions.next(), compressions.next()) {
        (None, _) => Ok(None),
        (Some(Some(coding)), None) => Ok(Some(coding)),
        _ => Err(Problem::new(
            Kind::BadRequest,
            "A form must be uncompressed, or in gzip or deflate, so that arcgate can take tokens out. Nothing was sent.",
        )),
    }
}

fn corrupt() -> Problem {
    Problem::new(Kind::BadRequest, "The form is not in the encoding that its header names. Nothing was sent.")
}

impl FormReader {
    pub fn new(headers: &HeaderMap, is_unwanted: IsUnwanted) -> Result<Self, Problem> {
        let filter = Filter::for_body(headers, is_unwanted);
        let coding = if matches!(filter, Filter::None) { None } else { compression(headers)? };
        Ok(Self { filter, decoder: coding.map(|coding| Decoder::new(coding).into()) })
    }

    pub fn is_form(&self) -> bool {
        matches!(self.filter, Filter::Form(_))
    }

    pub fn decodes(&self) -> bool {
        self.decoder.is_some()
    }

    /// Reads from `chunk`, but not so much that `out` could balloon. Returns how many bytes of the plain body that was;
    /// zero means that it needs the next chunk.
    pub fn push(&mut self, chunk: &mut &[u8], out: &mut Filtered) -> Result<usize, Problem> {
        let Some(decoder) = &mut self.decoder else {
            self.filter.push(chunk, out);
            return Ok(std::mem::take(chunk).len());
        };
        let mut decoded = Vec::new();
        decoder.decode(chunk, &mut decoded, DECODED_AT_ONCE).map_err(|_| corrupt())?;
        self.filter.push(&decoded, out);
        Ok(decoded.len())
    }

    pub fn finish(&mut self, out: &mut Filtered) -> Result<(), Problem> {
        match &mut self.filter {
            Filter::None => out.has_unread_part = true,
            Filter::Form(filter) => filter.finish(out),
            Filter::Multipart(filter) => filter.finish(out),
        }
        if self.decoder.as_ref().is_none_or(|decoder| decoder.is_complete()) { Ok(()) } else { Err(corrupt()) }
    }
}
