//! Remembers which documents the rewriter leaves as they are, so that the same bytes are not unpacked and searched again.
//!
//! Only that finding is reused. A client always gets the bytes that the server sent for its own request.

use std::{hash::BuildHasher, sync::Arc};

use foldhash::fast::RandomState;
use memchr::memmem;

use super::{
    document::BRIEF_WAIT,
    rewriter::{Rules, rewrite_whole, spellings},
    text_stream::broken,
    utf16::Utf16,
};
use crate::{
    arcgis::Token,
    cache::{self, Cache},
    http::{
        Problem, Response,
        coding::{Coding, Decoder},
        reply_memory::ReplyMemory,
    },
};

const MAX_BYTES: u64 = 8 << 20;
/// As it came, and decoded.
const MAX_DOCUMENT_LEN: usize = 1 << 20;
const DECODED_AT_ONCE: usize = 32 << 10;
/// Shorter than ArcGIS's tokens, and longer than most other words in a description.
const MIN_LONG_WORD_LEN: usize = 28;

pub struct UnchangedDocuments {
    /// By the rules' number and a hash of the bytes.
    findings: Cache<(usize, u64), Arc<Finding>>,
    hasher: RandomState,
}

struct Finding {
    coding: Coding,
    bytes: Box<[u8]>,
    /// The only places where a token could stand. None if the document must be rewritten whatever the token.
    long_words: Option<Box<[u8]>>,
}

impl Default for UnchangedDocuments {
    fn default() -> Self {
        let size_of = |_: &_, finding: &Arc<Finding>| {
            finding.bytes.len() + finding.long_words.as_ref().map_or(0, |words| words.len())
        };
        Self { findings: cache::bounded(MAX_BYTES, size_of), hasher: RandomState::default() }
    }
}

impl UnchangedDocuments {
    /// True only if `rules` would change nothing. Rules with one `rules_id` may differ in their secrets alone.
    pub async fn may_pass(
        &self,
        reply: &mut Response,
        rules_id: usize,
        rules: &Rules,
        memory: &mut ReplyMemory<'_>,
    ) -> Result<bool, Problem> {
        let Some(coding) = Coding::of(reply.headers()) else { return Ok(false) };
        let body = reply.body_mut();
        if !body.is_all_in_hand() {
            // Without a stated length the buffer grows by doubling.
            let size = body.length().unwrap_or(2 * MAX_DOCUMENT_LEN as u64);
            if body.length().is_some_and(|length| length > MAX_DOCUMENT_LEN as u64) || !memory.try_hold(size) {
                return Ok(false);
            }
            Box::pin(body.gather(MAX_DOCUMENT_LEN, BRIEF_WAIT)).await.map_err(broken)?;
            memory.keep(body.length().unwrap_or(0).max(2 * body.in_hand().len() as u64));
        }
        let bytes = body.in_hand();
        if !body.is_all_in_hand() || bytes.is_empty() {
            return Ok(false);
        }
        let key = (rules_id, self.hasher.hash_one(bytes));
        let known = self.findings.get(&key).filter(|finding| finding.coding == coding && *finding.bytes == *bytes);
        let finding = known.unwrap_or_else(|| {
            let finding = Arc::new(Finding::new(coding, bytes, Rules { secrets: Vec::new(), ..rules.clone() }));
            self.findings.insert(key, finding.clone());
            finding
        });
        Ok(finding.long_words.as_ref().is_some_and(|words| rules.secrets.iter().all(|token| is_absent(token, words))))
    }
}

impl Finding {
    fn new(coding: Coding, bytes: &[u8], rules: Rules) -> Self {
        let text = decode(coding, bytes).filter(|text| Utf16::detect(text).is_none());
        let long_words = text.filter(|text| rewrite_whole(rules, text).is_none()).map(|text| {
            let words = text.split(ends_word).filter(|word| word.len() >= MIN_LONG_WORD_LEN);
            words.collect::<Vec<_>>().join(&b' ').into()
        });
        Self { coding, bytes: bytes.into(), long_words }
    }
}

/// None if it is corrupt, cut off or too long.
fn decode(coding: Coding, mut bytes: &[u8]) -> Option<Vec<u8>> {
    let (mut decoder, mut text) = (Decoder::new(coding), Vec::new());
    while text.len() <= MAX_DOCUMENT_LEN {
        if decoder.decode(&mut bytes, &mut text, DECODED_AT_ONCE).ok()? == 0 {
            return decoder.is_complete().then_some(text);
        }
    }
    None
}

fn ends_word(byte: &u8) -> bool {
    matches!(byte, b'"' | b' ' | b',' | b'\n')
}

fn is_absent(token: &Token, long_words: &[u8]) -> bool {
    let text = token.expose_bytes();
    let is_long_word = text.len() >= MIN_LONG_WORD_LEN && !text.iter().any(ends_word);
    let is_found = |spelling: &String| memmem::find(long_words, spelling.as_bytes()).is_some();
    is_long_word && (long_words.len() < text.len() || !spellings(token).iter().any(is_found))
}
