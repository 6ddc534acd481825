//! Text files as editors really save them.

use std::{io, path::Path};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub struct Decoded {
    pub text: String,
    /// The bytes were no Unicode, so letters beyond ASCII may have been misread.
    pub guessed_windows_1252: bool,
}

/// UTF-8 or UTF-16, by a text's first bytes, and the length of its byte-order mark.
pub fn detect_encoding(start: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(start).unwrap_or(match start {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    })
}

/// Decodes by the byte-order mark, else as UTF-16 or UTF-8 where it fits, else as Windows-1252.
pub fn decode_text(bytes: &[u8]) -> Decoded {
    let (encoding, mark) = detect_encoding(bytes);
    let bytes = &bytes[mark..];
    let guessed_windows_1252 = encoding == UTF_8 && str::from_utf8(bytes).is_err();
    let encoding = if guessed_windows_1252 { WINDOWS_1252 } else { encoding };
    let text = encoding.decode_without_bom_handling(bytes).0.into_owned();
    Decoded { text, guessed_windows_1252 }
}

pub fn read_text(path: &Path) -> io::Result<Decoded> {
    std::fs::read(path).map(|bytes| decode_text(&bytes))
}

/// Removes what clings to a pasted value: spaces of any kind and invisible marks.
pub fn trim(value: &str) -> &str {
    value.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
}

/// Lower case as the most lenient server sees it: Java takes `ı`, `İ` and `ſ` for ASCII letters.
pub fn fold_case(text: &str) -> String {
    text.replace(['ı', 'İ'], "i").replace('ſ', "s").chars().flat_map(char::to_lowercase).collect()
}
