//! A request's path, parsed once: what is judged is what is sent.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

pub use crate::config::fold_case;
use crate::http::{Kind, Problem};

/// What a request line cannot carry.
const UNSENDABLE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`').add(b'\\');
/// What ends a path, or a segment, for a server that decodes before it splits.
const PATH_ENDS: [char; 3] = [';', '?', '#'];

pub struct CleanPath<'a> {
    /// Without dot segments.
    raw: Cow<'a, str>,
    /// Decoded and in lower case, each segment after one slash. Empty for the root.
    normalized: String,
    is_plain: bool,
    dots: Option<Box<DotSegments>>,
}

/// Where a path's dot segments led, before they were resolved.
struct DotSegments {
    /// The path before the first `..`, judged.
    from: String,
    /// How many segments no `..` has removed.
    kept: usize,
}

fn ambiguous(what: &'static str) -> Problem {
    Problem::new(Kind::BadRequest, "The path is ambiguous: a server could read it differently.")
        .detail(format!("It holds {what}."))
}

fn leaves_route() -> Problem {
    ambiguous("a dot segment that lies outside a route, or leads out of one")
}

impl<'a> CleanPath<'a> {
    /// Refuses dot segments.
    pub fn parse(raw: &'a str) -> Result<Self, Problem> {
        if !raw.is_empty() && !raw.starts_with('/') {
            return Err(ambiguous("no slash at its start"));
        }
        let is_plain = is_plain(raw);
        let normalized = if is_plain { raw.trim_end_matches('/').to_ascii_lowercase() } else { normalize(raw)? };
        Ok(Self { raw: raw.into(), normalized, is_plain, dots: None })
    }

    /// Resolves plain dot segments. The result is of use only after [`Self::check_dots`].
    pub fn resolve(raw: &'a str) -> Result<Self, Problem> {
        let has_dots = || raw.starts_with('/') && raw.split('/').any(|segment| matches!(segment, "." | ".."));
        Self::parse(raw).or_else(|problem| if has_dots() { Self::without_dots(raw) } else { Err(problem) })
    }

    fn without_dots(raw: &str) -> Result<Self, Problem> {
        let (mut segments, mut from, mut kept) = (vec![""], None, usize::MAX);
        for segment in raw.split('/').filter(|segment| !matches!(*segment, "" | ".")) {
            if segment != ".." {
                segments.push(segment);
                continue;
            }
            from.get_or_insert_with(|| segments.join("/"));
            match segments.pop() {
                None | Some("") => return Err(leaves_route()),
                Some(removed) if depth(&normalize(removed)?) != 1 => {
                    return Err(ambiguous("an encoded slash before a dot segment"));
                }
                Some(_) => kept = kept.min(segments.len() - 1),
            }
        }
        if matches!(raw.rsplit('/').next(), Some("" | "." | "..")) {
            segments.push("");
        }
        let (raw, dots) = (segments.join("/"), DotSegments { from: normalize(&from.unwrap_or_default())?, kept });
        Ok(Self { normalized: normalize(&raw)?, raw: raw.into(), is_plain: false, dots: Some(dots.into()) })
    }

    /// Dot segments must stay inside one route. `covered` counts the segments that lead to a judged path's route.
    pub fn check_dots(&self, covered: impl Fn(&str) -> Option<usize>) -> Result<(), Problem> {
        let Some(dots) = &self.dots else { return Ok(()) };
        let is_kept = |covered: usize| covered <= dots.kept;
        let stays = covered(&self.normalized).is_some_and(is_kept) && covered(&dots.from).is_none_or(is_kept);
        stays.then_some(()).ok_or_else(leaves_route)
    }

    /// Sets apart a final `;jsessionid=…`, which Java applications add on a first visit.
    pub fn resolve_with_session_id(raw: &'a str) -> Result<(Self, &'a str), Problem> {
        let is_id = |id: &str| id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._!".contains(&byte));
        let split =
            raw.split_once(';').filter(|(_, parameter)| parameter.strip_prefix("jsessionid=").is_some_and(is_id));
        let (path, session_id) = raw.split_at(split.map_or(raw.len(), |(path, _)| path.len()));
        Ok((Self::resolve(path)?, session_id))
    }

    pub fn normalized(&self) -> &str {
        &self.normalized
    }

    pub fn segments(&self) -> impl Iterator<Item = &str> {
        self.normalized.split('/').skip(1)
    }

    /// What follows the first `count` segments, as the client spelled it but with single slashes.
    /// Empty, or starts with a slash.
    pub fn raw_after(&self, count: usize) -> Cow<'_, str> {
        let mut rest = &*self.raw;
        for _ in 0..count {
            rest = skip_separators(rest);
            rest = &rest[(0..rest.len()).find(|&at| separator(&rest.as_bytes()[at..]) > 0).unwrap_or(rest.len())..];
        }
        if self.is_plain || rest.is_empty() || rest.starts_with('/') && !rest.contains("//") {
            return rest.into();
        }
        let mut single = format!("/{}", skip_separators(rest));
        while single.contains("//") {
            single = single.replace("//", "/");
        }
        single.into()
    }
}

/// Whether the path has nothing to decode, to trim or to refuse, as most have not.
fn is_plain(raw: &str) -> bool {
    // Without a branch, so that the compiler checks many bytes at once.
    let is_odd = |(byte, next): (&u8, &u8)| {
        let is_ordinary = next.is_ascii_alphanumeric() | matches!(next, b'-'..=b'/' | b'_');
        !is_ordinary | (matches!(byte, b'.' | b'/') & (*next == b'/'))
    };
    let bytes = raw.as_bytes();
    !bytes.iter().zip(bytes.iter().skip(1)).fold(raw.ends_with('.'), |any, pair| any | is_odd(pair))
}

/// The length of the slash, plain or encoded, that `bytes` starts with.
fn separator(bytes: &[u8]) -> usize {
    match bytes {
        [b'/', ..] => 1,
        [b'%', b'2', b'f' | b'F', ..] => 3,
        _ => 0,
    }
}

fn skip_separators(mut text: &str) -> &str {
    while let length @ 1.. = separator(text.as_bytes()) {
        text = &text[length..];
    }
    text
}

/// The byte that each `%` stands for, or None where no two hex digits follow.
fn escapes(text: &str) -> impl Iterator<Item = Option<u8>> {
    let hex = |digits: &str| {
        digits.bytes().all(|digit| digit.is_ascii_hexdigit()).then(|| u8::from_str_radix(digits, 16).ok())?
    };
    text.split('%').skip(1).map(move |after| hex(after.get(..2)?))
}

fn normalize(raw: &str) -> Result<String, Problem> {
    let decoded = decode(raw)?;
    let (folder, name) = decoded.rsplit_once('/').unwrap_or_default();
    let is_file = name.contains(|letter| PATH_ENDS.contains(&letter) || letter == '．') && holds_files(folder);
    let strict = if is_file { folder } else { &decoded };
    // The last is a look-alike that some servers map to a dot.
    if strict.contains(PATH_ENDS) || strict.contains('．') {
        return Err(ambiguous("a semicolon, an encoded ? or #, or a wide dot, other than in a file's name"));
    }
    let mut normalized = String::with_capacity(raw.len());
    for segment in strict.split('/').filter(|segment| !segment.is_empty()) {
        normalized.extend(["/", trimmed(segment)?]);
    }
    if is_file {
        normalized.extend(["/", &judged_file_name(name)?]);
    }
    Ok(normalized)
}

/// Windows servers drop the dots and spaces at a name's end.
fn trimmed(segment: &str) -> Result<&str, Problem> {
    match segment.trim_end_matches(['.', ' ']).trim_start_matches(' ') {
        "" => Err(ambiguous("a segment of dots or spaces")),
        name => Ok(name),
    }
}

/// Whether what lies in that folder has a name that a person chose: an attachment, an item's file or a job's output.
fn holds_files(folder: &str) -> bool {
    let segments: Vec<_> = folder.split('/').filter(|segment| !segment.is_empty()).collect();
    matches!(segments[..], [.., "attachments", id] if id.bytes().all(|byte| byte.is_ascii_digit()))
        || segments.windows(4).any(|words| matches!(words, ["content", "items", _, "resources" | "info"]))
        || segments.windows(2).any(|words| words == ["rest", "directories"])
}

/// As much of the name as a server sees if it decodes before it splits, since that could be an operation's.
fn judged_file_name(name: &str) -> Result<String, Problem> {
    match name.split(PATH_ENDS).next().unwrap_or_default().replace('．', ".") {
        start if start.is_empty() => Ok("_".into()),
        start => Ok(trimmed(&start).map(|_| start.trim_end_matches('.'))?.into()),
    }
}

fn decode(raw: &str) -> Result<String, Problem> {
    if escapes(raw).any(|escape| escape.is_none()) {
        return Err(ambiguous("a % that starts no escape"));
    }
    let decoded = percent_decode_str(raw).decode_utf8().map_err(|_| ambiguous("bytes that are not UTF-8"))?;
    // The last three are look-alikes that some servers map to slashes.
    if decoded.contains(|letter: char| letter.is_control() || matches!(letter, '\\' | '／' | '＼' | '∕')) {
        return Err(ambiguous("a backslash, a look-alike of a slash, or a control character"));
    }
    let matters =
        |byte: u8| byte.is_ascii_alphanumeric() || byte.is_ascii_control() || b"./\\;?#%\xc0\xc1".contains(&byte);
    if escapes(&decoded).flatten().any(matters) || decoded.to_ascii_lowercase().contains("%u00") {
        return Err(ambiguous("an escape inside an escape"));
    }
    Ok(fold_case(&decoded))
}

/// A path from the settings, in the form of [`CleanPath::normalized`].
pub fn normalize_own(path: &str) -> String {
    fold_case(&percent_decode_str(path).decode_utf8_lossy())
}

pub fn depth(normalized: &str) -> usize {
    normalized.bytes().filter(|&byte| byte == b'/').count()
}

/// Escapes what a request line cannot carry, and nothing else.
pub fn sendable(text: &[u8]) -> Cow<'_, str> {
    percent_encode(text, UNSENDABLE).into()
}

/// The start of an address up to where parameters could have been glued on, which is what a log may hold.
pub fn before_parameters(address: &str) -> &str {
    let end = address.find(['?', '&', ';', '#', '%', '=', ' ']).unwrap_or(address.len());
    &address[..end]
}
