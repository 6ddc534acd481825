//! Runs a reply's body through the rewriter, and keeps its length, coding and validators true.

use std::{io::Write, time::Duration};

use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use http::{HeaderMap, HeaderValue, header};
use tokio::time::{Instant, timeout_at};

use super::{
    rewriter::Rules,
    text_stream::{TextStream, broken, coding_of},
    validators::mark_validators,
};
use crate::http::{
    Body, BoxError, CallerId, Problem, Response,
    coding::Coding,
    headers,
    reply_memory::{self, ReplyMemory},
    threads::COMPUTING,
};

/// A document that ends within this length and its [`WaitFor`] keeps a Content-Length, and if nothing in it changes,
/// its very bytes. A larger or slower one is streamed.
const GATHERED_BYTES: usize = 256 << 10;
/// How much of a document an edit gets to see, if it asks for more.
const EDITED_BYTES: usize = 4 << 20;
pub(super) const BRIEF_WAIT: Duration = Duration::from_millis(100);
const LONG_WAIT: Duration = Duration::from_secs(30);
/// Anything shorter fits a packet as it is.
const MIN_COMPRESSED_LEN: usize = 256;
/// Anything longer is compressed on another thread, so that it holds up no request.
const MAX_INLINE_COMPRESSED_LEN: usize = 8 << 10;
/// zlib's window and hash tables.
const ENCODER_SIZE: u64 = 384 << 10;
/// What may be gathered before more memory is asked for.
const FIRST_GATHERED_SIZE: u64 = 96 << 10;

pub fn is_text(headers: &HeaderMap) -> bool {
    let media = headers::media_type(headers).to_ascii_lowercase();
    let is_streamed_data = matches!(media.as_str(), "text/event-stream" | "text/csv" | "application/x-ndjson");
    let has_text_name =
        ["json", "javascript", "ecmascript", "/xml", "+xml", "_xml"].iter().any(|name| media.ends_with(name));
    !is_streamed_data && (media.is_empty() || media.starts_with("text/") || has_text_name)
}

pub fn is_download(headers: &HeaderMap) -> bool {
    headers::text(headers, header::CONTENT_DISPOSITION)
        .is_some_and(|how| how.to_ascii_lowercase().starts_with("attachment"))
}

/// How long a document's end is waited for, before its start is sent on.
#[derive(Clone, Copy)]
pub enum WaitFor {
    /// The server may be streaming on purpose.
    FirstBytes,
    End,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Gzip {
    Never,
    /// For a document that came compressed and has changed.
    IfCompressed,
    Always,
}

/// A last edit, which sees the whole document or a long start of it.
pub trait DocumentEdit: Send + Sync {
    /// Whether a slow or long document must be waited for beyond `start`.
    fn needs_more(&self, _start: &[u8]) -> bool {
        true
    }

    /// Whether [`Self::apply`] must also see the text as it was before any change.
    fn needs_original(&self, _text: &[u8]) -> bool {
        false
    }

    /// None leaves the text as it is. `original` is empty unless it is needed.
    fn apply(&self, text: &[u8], original: &[u8], headers: &mut HeaderMap) -> Option<Vec<u8>>;
}

pub struct RewritePlan<'a> {
    pub rules: Rules,
    pub gzip: Gzip,
    /// Added to the ETag of a changed document.
    pub mark: &'a str,
    pub wait_for: WaitFor,
    /// In the order in which they are applied.
    pub edits: Vec<Box<dyn DocumentEdit + 'a>>,
}

/// Whom the result is for.
pub enum Reader<'a, 'b> {
    Client(&'a mut ReplyMemory<'b>),
    /// The document is in memory, and the caller is on a blocking thread. It is taken whole and compressed well.
    Cache,
}

/// The start of a document, or all of it.
struct Gathered {
    text: Vec<u8>,
    /// As it came.
    raw: Vec<u8>,
    is_changed: bool,
}

/// The rest of a document on its way out.
struct Output {
    text: TextStream,
    encoder: Option<GzEncoder<Vec<u8>>>,
    /// Whose share of the threads compresses it. None if this is a blocking thread already.
    caller: Option<CallerId>,
}

impl RewritePlan<'_> {
    fn needs_more(&self, start: &[u8]) -> bool {
        self.edits.iter().any(|edit| edit.needs_more(start))
    }

    /// `may_hold` is asked before the gathered bytes grow beyond a size.
    async fn gather(
        &self,
        stream: &mut TextStream,
        headers: &mut HeaderMap,
        mut limit: usize,
        mut may_hold: impl FnMut(u64) -> bool,
    ) -> Result<Gathered, Problem> {
        let (mut text, mut raw, began) = (Vec::new(), Vec::new(), Instant::now());
        let mut wait = if matches!(self.wait_for, WaitFor::End) { LONG_WAIT } else { BRIEF_WAIT };
        while !stream.has_ended() {
            if text.len().max(raw.len()) >= limit {
                if limit >= EDITED_BYTES || !self.needs_more(&text) {
                    break;
                }
                limit *= 2;
            }
            // An edit makes one more copy of the text.
            if !may_hold((raw.capacity() + text.capacity() + text.len()) as u64) {
                if self.needs_more(&text) {
                    return Err(reply_memory::no_room());
                }
                break;
            }
            match timeout_at(began + wait, stream.advance(&mut text, Some(&mut raw))).await {
                Ok(advanced) => advanced.map_err(broken)?,
                Err(_) if wait < LONG_WAIT && self.needs_more(&text) => wait = began.elapsed() + BRIEF_WAIT,
                Err(_) => break,
            }
        }
        let mut is_changed = stream.is_changed();
        for edit in &self.edits {
            let mut original = Vec::new();
            if edit.needs_original(&text) && may_hold((raw.capacity() + raw.len() + 3 * text.len()) as u64) {
                let mut again =
                    TextStream::new(Bytes::copy_from_slice(&raw).into(), coding_of(headers)?, Rules::default());
                // The start of a compressed text ends in an error.
                while !again.has_ended() && again.advance(&mut original, None).await.is_ok() {}
            }
            if let Some(edited) = edit.apply(&text, &original, headers) {
                text = edited;
                is_changed = true;
            }
        }
        Ok(Gathered { text, raw, is_changed })
    }
}

impl Output {
    async fn encode(&mut self, text: Vec<u8>) -> Result<Bytes, BoxError> {
        let text = self.text.restore_width(text);
        let Some(mut encoder) = self.encoder.take() else { return Ok(compact(text)) };
        let (caller, ended) = (self.caller.filter(|_| text.len() > MAX_INLINE_COMPRESSED_LEN), self.text.has_ended());
        let compress = move || {
            encoder.write_all(&text)?;
            if ended { encoder.try_finish() } else { encoder.flush() }.map(|()| encoder)
        };
        let encoder = match caller {
            Some(caller) => COMPUTING.run(caller, compress).await??,
            None => compress()?,
        };
        Ok(compact(std::mem::take(self.encoder.insert(encoder).get_mut())))
    }

    async fn next_chunk(mut self) -> Result<Option<(Bytes, Self)>, BoxError> {
        if self.text.has_ended() {
            return Ok(None);
        }
        let mut text = Vec::new();
        while text.is_empty() && !self.text.has_ended() {
            self.text.advance(&mut text, None).await?;
        }
        Ok(Some((self.encode(text).await?, self)))
    }
}

/// A vector that grew by doubling would hold more than is charged for it.
fn compact(bytes: Vec<u8>) -> Bytes {
    if bytes.capacity() - bytes.len() > bytes.len() / 8 { Bytes::copy_from_slice(&bytes) } else { bytes.into() }
}

/// What a HEAD reports is true of the text before rewriting.
fn without_promises(mut reply: Response, mark: &str) -> Response {
    let headers = reply.headers_mut();
    if headers.remove(header::CONTENT_LENGTH).is_none_or(|length| length != "0") {
        headers.remove(header::ACCEPT_RANGES);
        if !headers::text(headers, header::ETAG).is_some_and(|tag| tag.contains(mark)) {
            headers.remove(header::ETAG);
        }
    }
    reply
}

pub async fn rewrite(reply: Response, plan: RewritePlan<'_>, mut reader: Reader<'_, '_>) -> Result<Response, Problem> {
    if reply.body().length() == Some(0) {
        return Ok(without_promises(reply, plan.mark));
    }
    let (mut head, body) = reply.into_parts();
    let coding = coding_of(&head.headers)?;
    let came_compressed = coding != Coding::Identity;
    let may_compress = plan.gzip == Gzip::Always || plan.gzip == Gzip::IfCompressed && came_compressed;
    let coders = coding.decoder_size(body.in_hand()) + if may_compress { ENCODER_SIZE } else { 0 };
    let first = coders + FIRST_GATHERED_SIZE + body.in_hand().len() as u64;
    let mut stream = TextStream::new(body, coding, plan.rules.clone());
    let Gathered { text, raw, is_changed } = match &mut reader {
        Reader::Client(memory) => {
            memory.reserve_for_streaming(first).await?;
            let may_hold = |size| size <= FIRST_GATHERED_SIZE || memory.try_hold(first + size);
            plan.gather(&mut stream, &mut head.headers, GATHERED_BYTES, may_hold).await?
        }
        Reader::Cache => plan.gather(&mut stream, &mut head.headers, usize::MAX, |_| true).await?,
    };
    let has_ended = stream.has_ended();
    let compresses = may_compress && (came_compressed || !has_ended || text.len() >= MIN_COMPRESSED_LEN);
    let body = if has_ended && !is_changed && (came_compressed || !compresses) {
        compact(raw).into()
    } else {
        drop(raw);
        describe_as_changed(&mut head.headers, plan.mark, compresses);
        // Level 9 saves another 0.2% on scripts, and can take several times as long on data.
        let (caller, level) = if let Reader::Client(memory) = &reader { (Some(memory.caller()), 2) } else { (None, 7) };
        let encoder = compresses.then(|| GzEncoder::new(Vec::new(), Compression::new(level)));
        let mut output = Output { text: stream, encoder, caller };
        let start = output.encode(text).await.map_err(broken)?;
        let mut body = match has_ended {
            true => Body::default(),
            false => Body::stream(futures_util::stream::try_unfold(output, Output::next_chunk)),
        };
        body.put_back(start);
        body
    };
    if let Reader::Client(memory) = reader {
        memory.keep(body.in_hand().len() as u64 + if has_ended { 0 } else { first });
    }
    Ok(Response::from_parts(head, body))
}

fn describe_as_changed(headers: &mut HeaderMap, mark: &str, is_compressed: bool) {
    const STALE: [&str; 7] = [
        "content-length",
        "content-encoding",
        "accept-ranges",
        "content-md5",
        "digest",
        "content-digest",
        "repr-digest",
    ];
    mark_validators(headers, mark);
    headers.retain(|name, _| !STALE.contains(&name.as_str()));
    if is_compressed {
        headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
}

/// Whether the plan changes the document's text. If not, its ranges are good as they are.
pub async fn is_changed(reply: Response, plan: RewritePlan<'_>) -> Result<bool, Problem> {
    let (mut head, body) = reply.into_parts();
    let mut stream = TextStream::new(body, coding_of(&head.headers)?, plan.rules.clone());
    let is_start_changed = plan.gather(&mut stream, &mut head.headers, GATHERED_BYTES, |_| true).await?.is_changed;
    while !is_start_changed && !stream.is_changed() && !stream.has_ended() {
        stream.advance(&mut Vec::new(), None).await.map_err(broken)?;
    }
    Ok(is_start_changed || stream.is_changed())
}
