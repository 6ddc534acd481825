//! Content codings, decoded a bounded piece at a time so that no reply can balloon.

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use flate2::{Decompress, FlushDecompress, Status};
use http::{HeaderMap, HeaderValue, header};

use super::headers;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Coding {
    Identity,
    Gzip,
    Deflate,
    Brotli,
}

impl Coding {
    /// None for a coding, or a stack of them, that cannot be decoded.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let mut lines = headers.get_all(header::CONTENT_ENCODING).into_iter().filter(|line| !line.is_empty());
        match (lines.next(), lines.next()) {
            (None, _) => Some(Self::Identity),
            (Some(name), None) => Self::named(name.to_str().ok()?),
            _ => None,
        }
    }

    /// The memory that a decoder takes for a stream with this start.
    pub fn decoder_size(self, start: &[u8]) -> u64 {
        match self {
            Self::Identity => 0,
            Self::Gzip | Self::Deflate => 48 << 10,
            // RFC 7932, 9.1: the first bits state the window.
            Self::Brotli => match start.first() {
                Some(first) if first & 1 == 0 => 1 << 17,
                Some(first) => 1 << (17 + (first >> 1 & 7)),
                None => 1 << 24,
            },
        }
    }

    fn named(name: &str) -> Option<Self> {
        let known = [
            ("gzip", Self::Gzip),
            ("br", Self::Brotli),
            ("deflate", Self::Deflate),
            ("identity", Self::Identity),
            ("x-gzip", Self::Gzip),
        ];
        known.iter().find(|(known, _)| name.eq_ignore_ascii_case(known)).map(|(_, coding)| *coding)
    }
}

/// Narrows a request's Accept-Encoding to what can be decoded.
pub fn offer_decodable(request: &mut HeaderMap) {
    match request.get_mut(header::ACCEPT_ENCODING) {
        None => return,
        // What every current browser sends.
        Some(offer) if *offer == "gzip, deflate, br, zstd" => {
            return *offer = HeaderValue::from_static("gzip, deflate, br");
        }
        Some(_) => {}
    }
    let is_decodable = |offer: &&str| Coding::named(offer.split(';').next().unwrap_or_default().trim()).is_some();
    let offers = || headers::list(request, header::ACCEPT_ENCODING);
    if offers().all(|offer| is_decodable(&offer)) {
        return;
    }
    let kept = offers().filter(is_decodable).collect::<Vec<_>>().join(", ");
    let kept = HeaderValue::try_from(kept).ok().filter(|value| !value.is_empty());
    request.insert(header::ACCEPT_ENCODING, kept.unwrap_or(HeaderValue::from_static("identity")));
}

pub fn accepts_gzip(request: &HeaderMap) -> bool {
    headers::list(request, header::ACCEPT_ENCODING).any(|offer| {
        let (name, weight) = offer.split_once(';').unwrap_or((offer, "q=1"));
        name.trim().eq_ignore_ascii_case("gzip") && weight.contains(|digit| ('1'..='9').contains(&digit))
    })
}

#[derive(Debug, thiserror::Error)]
#[error("the body is not in the encoding that its header names")]
pub struct Corrupt;

pub struct Decoder {
    engine: Engine,
    complete: bool,
}

enum Engine {
    Identity,
    Gzip(Decompress),
    /// Waits for the first byte, because some servers send `deflate` without its zlib wrapper.
    Deflate(Option<Decompress>),
    Brotli(Box<BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>>),
}

const GZIP_WINDOW_BITS: u8 = 15;

impl Decoder {
    pub fn new(coding: Coding) -> Self {
        let heap = StandardAlloc::default;
        let engine = match coding {
            Coding::Identity => Engine::Identity,
            Coding::Gzip => Engine::Gzip(Decompress::new_gzip(GZIP_WINDOW_BITS)),
            Coding::Deflate => Engine::Deflate(None),
            // Strict: the permissive decoder would allocate a window of up to 1 GiB.
            Coding::Brotli => Engine::Brotli(Box::new(BrotliState::new_strict(heap(), heap(), heap()))),
        };
        Self { engine, complete: true }
    }

    /// Whether the input so far ends where the coding may end.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// Consumes from `input` and appends at most `most` bytes to `output`.
    /// Returns how many; zero means that more input is needed.
    pub fn decode(&mut self, input: &mut &[u8], output: &mut Vec<u8>, most: usize) -> Result<usize, Corrupt> {
        let start = output.len();
        output.resize(start + most, 0);
        let written = self.fill(input, &mut output[start..]);
        output.truncate(start + written.as_ref().map_or(0, |written| *written));
        written
    }

    fn fill(&mut self, input: &mut &[u8], room: &mut [u8]) -> Result<usize, Corrupt> {
        while !(input.is_empty() && self.complete) {
            let (read, written) = self.step(input, room)?;
            *input = &input[read..];
            if written > 0 || input.is_empty() {
                return Ok(written);
            }
            if read == 0 {
                return Err(Corrupt);
            }
        }
        Ok(0)
    }

    fn step(&mut self, input: &[u8], room: &mut [u8]) -> Result<(usize, usize), Corrupt> {
        let inflater = match &mut self.engine {
            Engine::Identity => {
                let length = input.len().min(room.len());
                room[..length].copy_from_slice(&input[..length]);
                return Ok((length, length));
            }
            Engine::Brotli(state) => {
                let (mut unread, mut read, mut free, mut written) = (input.len(), 0, room.len(), 0);
                let result =
                    BrotliDecompressStream(&mut unread, &mut read, input, &mut free, &mut written, room, &mut 0, state);
                self.complete = matches!(result, BrotliResult::ResultSuccess);
                return if matches!(result, BrotliResult::ResultFailure) { Err(Corrupt) } else { Ok((read, written)) };
            }
            Engine::Gzip(inflater) => {
                if self.complete && inflater.total_in() > 0 {
                    // Another member follows.
                    *inflater = Decompress::new_gzip(GZIP_WINDOW_BITS);
                }
                inflater
            }
            Engine::Deflate(inflater) => {
                inflater.get_or_insert_with(|| Decompress::new(input.first().is_some_and(|first| first & 0x8f == 0x08)))
            }
        };
        let before = (inflater.total_in(), inflater.total_out());
        let status = inflater.decompress(input, room, FlushDecompress::None).map_err(|_| Corrupt)?;
        self.complete = status == Status::StreamEnd;
        Ok(((inflater.total_in() - before.0) as usize, (inflater.total_out() - before.1) as usize))
    }
}
