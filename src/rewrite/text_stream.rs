//! A reply's body as text: decoded and rewritten, a bounded piece at a time.

use bytes::{Buf, Bytes};
use http::HeaderMap;

use super::{
    rewriter::{Rewriter, Rules},
    utf16::Utf16,
};
use crate::http::{
    Body, BoxError, Kind, Problem,
    coding::{Coding, Corrupt, Decoder},
    is_timeout, root_cause,
};

const STEP: usize = 32 << 10;

pub struct TextStream {
    body: Body,
    undecoded: Bytes,
    decoder: Decoder,
    /// The first bytes, until there are enough to tell whether the text is UTF-16.
    start: Option<Vec<u8>>,
    utf16: Option<Utf16>,
    rewriter: Rewriter,
    ended: bool,
}

pub fn coding_of(headers: &HeaderMap) -> Result<Coding, Problem> {
    Coding::of(headers).ok_or_else(|| broken("it has a Content-Encoding that was not offered".into()))
}

pub fn broken(cause: BoxError) -> Problem {
    let kind = if is_timeout(&*cause) { Kind::UpstreamSlow } else { Kind::UpstreamBroken };
    Problem::new(
        kind,
        "The server's reply cannot be read to its end. If the request was a change, its outcome is unknown.",
    )
    .detail(root_cause(&*cause))
}

impl TextStream {
    pub fn new(body: Body, coding: Coding, rules: Rules) -> Self {
        Self {
            body,
            undecoded: Bytes::new(),
            decoder: Decoder::new(coding),
            start: Some(Vec::new()),
            utf16: None,
            rewriter: Rewriter::new(rules),
            ended: false,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    pub fn is_changed(&self) -> bool {
        self.rewriter.changed()
    }

    /// Adds at most a step's worth to `out`, and whatever it reads to `raw`. Safe to cancel.
    pub async fn advance(&mut self, out: &mut Vec<u8>, raw: Option<&mut Vec<u8>>) -> Result<(), BoxError> {
        // A small reply can unpack for minutes without once waiting for the network.
        tokio::task::coop::consume_budget().await;
        let (mut decoded, mut input) = (Vec::new(), &self.undecoded[..]);
        let length = self.decoder.decode(&mut input, &mut decoded, STEP)?;
        self.undecoded.advance(self.undecoded.len() - input.len());
        if length == 0 {
            match self.body.chunk().await? {
                Some(chunk) => self.undecoded = chunk,
                None if self.decoder.is_complete() => self.ended = true,
                None => return Err(Corrupt.into()),
            }
            raw.into_iter().for_each(|raw| raw.extend_from_slice(&self.undecoded));
        }
        if let Some(start) = self.start.take() {
            decoded.splice(..0, start);
            if decoded.len() < Utf16::DETECTED_WITHIN && !self.ended {
                self.start = Some(decoded);
                return Ok(());
            }
            self.utf16 = Utf16::detect(&decoded);
        }
        if let Some(utf16) = &mut self.utf16 {
            decoded = utf16.narrow(&decoded);
        }
        self.rewriter.push(&decoded, self.ended, out);
        Ok(())
    }

    /// Gives the next part of the text the width that it came in.
    pub fn restore_width(&mut self, text: Vec<u8>) -> Vec<u8> {
        match &mut self.utf16 {
            Some(utf16) => utf16.widen(&text, self.ended),
            None => text,
        }
    }
}
