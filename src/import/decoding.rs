//! A file's bytes as text with `\n` line ends.

use encoding_rs::{Encoding, UTF_8};
use quick_xml::{Reader, events::Event};

use super::{Dialect, ImportError};
use crate::config::decode_text;

pub(super) struct Text {
    content: String,
    line_ends: Vec<usize>,
    /// Set when characters beyond ASCII may not be the ones that the author typed.
    encoding_doubt: Option<&'static str>,
}

impl Text {
    pub(super) fn decode(file: &[u8], dialect: Dialect) -> Result<Self, ImportError> {
        let is_utf8 = str::from_utf8(file).is_ok();
        // The Java proxy read UTF-8 whatever the file declared.
        let declaration_matters = !(file.is_ascii() || is_utf8 && dialect == Dialect::Java);
        if declaration_matters && let Some(encoding) = declared_code_page(file)? {
            let (content, malformed) = encoding.decode_without_bom_handling(file);
            let doubt = "was read in the declared encoding, though the file looks like UTF-8";
            let text = Self::new(&content, is_utf8.then_some(doubt));
            if malformed {
                let offset = text.content.find(char::REPLACEMENT_CHARACTER);
                return Err(ImportError::at(
                    text.line_at(offset.unwrap_or(0)),
                    format!("this is not {}, which the file declares. Correct the declaration", encoding.name()),
                ));
            }
            return Ok(text);
        }
        let decoded = decode_text(file);
        let doubt = "was read as Windows-1252, a guess, since the file is not UTF-8";
        Ok(Self::new(&decoded.text, decoded.guessed_windows_1252.then_some(doubt)))
    }

    fn new(content: &str, encoding_doubt: Option<&'static str>) -> Self {
        let content = content
            .trim_start_matches('\u{feff}')
            // Padding, and the end-of-file mark of DOS tools.
            .trim_end_matches(['\0', '\u{1a}'])
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        Self { line_ends: content.match_indices('\n').map(|(at, _)| at).collect(), content, encoding_doubt }
    }

    pub(super) fn as_str(&self) -> &str {
        &self.content
    }

    pub(super) fn line_at(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset) + 1
    }

    /// Why `value`, a part of this text, may have been misread.
    pub(super) fn doubt_about(&self, value: &str) -> Option<&'static str> {
        self.encoding_doubt.filter(|_| !value.is_ascii())
    }
}

/// Where `part`, a slice of `whole`, begins.
pub(super) fn offset_in(whole: &str, part: &str) -> usize {
    part.as_ptr().addr().saturating_sub(whole.as_ptr().addr())
}

/// The encoding that the XML declaration names, unless it is one of Unicode's: editors change
/// between those without touching the declaration, and the bytes tell them apart.
fn declared_code_page(file: &[u8]) -> Result<Option<&'static Encoding>, ImportError> {
    let Some(label) = declared_label(file) else {
        return Ok(None);
    };
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        Some(encoding) => Ok((encoding.output_encoding() != UTF_8).then_some(encoding)),
        None => Err(ImportError::at(
            1,
            "the XML declaration names an unknown encoding. Save the file as UTF-8 and declare that",
        )),
    }
}

/// Finds nothing behind a byte-order mark, which thereby overrules the declaration.
fn declared_label(file: &[u8]) -> Option<String> {
    let file = file.trim_ascii_start();
    let ascii = file.split(|byte| !byte.is_ascii()).next()?;
    let mut reader = Reader::from_str(str::from_utf8(ascii).ok()?);
    let Event::Decl(declaration) = reader.read_event().ok()? else {
        return None;
    };
    Some(declaration.encoding()?.ok()?.into_owned())
}
