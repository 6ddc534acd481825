//! Takes token parts out of a multipart body and leaves every other byte as it came.
//!
//! Parsers such as multer yield fields, not the bytes between them, so they cannot do this.

use memchr::memmem::{self, Finder};

use super::form::{Filtered, IsUnwanted, Name, TOKEN_START};

/// From a head that is longer, the rest passes unread: searching on would take quadratic time.
const MAX_HEAD_LEN: usize = 8 << 10;
const LINE_END: usize = 2;

pub struct MultipartFilter {
    is_unwanted: IsUnwanted,
    /// `CRLF--boundary`
    delimiter: Finder<'static>,
    held: Vec<u8>,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    /// The first delimiter needs no line end before it.
    Start,
    /// `held` begins with `--boundary`.
    Head,
    Kept(Option<(Name, u64)>),
    Dropped,
    Epilogue,
}

/// The value of a `; name=value` parameter of a header.
fn parameter<'a>(header: &'a str, wanted: &str) -> Option<&'a str> {
    let mut quoted = false;
    let outside_quotes = move |letter| {
        quoted ^= letter == '"';
        letter == ';' && !quoted
    };
    let mut parameters = header.split(outside_quotes).filter_map(|parameter| parameter.split_once('='));
    parameters
        .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
        .map(|(_, value)| value.trim().trim_matches('"'))
}

fn field_name(head: &[u8]) -> Option<Name> {
    let head = String::from_utf8_lossy(head);
    let mut headers = head.split("\r\n").filter_map(|line| line.split_once(':'));
    let (_, disposition) = headers.find(|(name, _)| name.trim().eq_ignore_ascii_case("content-disposition"))?;
    let name = Name::of(parameter(disposition, "name")?.as_bytes())?;
    // A file is data, whatever its field is called.
    parameter(disposition, "filename").is_none().then_some(name)
}

impl MultipartFilter {
    pub fn new(content_type: &str, is_unwanted: IsUnwanted) -> Option<Self> {
        let boundary = parameter(content_type, "boundary").filter(|boundary| (1..=200).contains(&boundary.len()))?;
        let delimiter = Finder::new(format!("\r\n--{boundary}").as_bytes()).into_owned();
        Some(Self { is_unwanted, delimiter, held: Vec::new(), state: State::Start })
    }

    pub fn push(&mut self, chunk: &[u8], out: &mut Filtered) {
        self.held.extend_from_slice(chunk);
        self.drain(false, out);
    }

    pub fn finish(&mut self, out: &mut Filtered) {
        self.drain(true, out);
        out.has_unread_part |= !matches!(self.state, State::Epilogue);
    }

    fn drain(&mut self, at_end: bool, out: &mut Filtered) {
        let mut done = 0;
        loop {
            let (taken, next) = self.step(&self.held[done..], at_end, out);
            done += taken;
            let Some(next) = next else { break };
            self.state = next;
        }
        self.held.drain(..done);
    }

    /// Returns how many bytes are dealt with, and the next state unless more bytes are needed.
    fn step(&self, bytes: &[u8], at_end: bool, out: &mut Filtered) -> (usize, Option<State>) {
        let delimiter = self.delimiter.needle();
        match self.state {
            State::Start if bytes.len() < delimiter.len() && !at_end => (0, None),
            State::Start if bytes.starts_with(&delimiter[LINE_END..]) => (0, Some(State::Head)),
            State::Start => (0, Some(State::Kept(None))),
            State::Head => self.head(bytes, at_end, out),
            State::Epilogue => {
                out.keep(bytes);
                (bytes.len(), None)
            }
            State::Kept(_) | State::Dropped => {
                let found = self.delimiter.find(bytes);
                let undecided = if at_end { 0 } else { delimiter.len() };
                let taken = found.map_or(bytes.len().saturating_sub(undecided), |at| at + LINE_END);
                if let State::Kept(field) = self.state {
                    out.keep(&bytes[..taken]);
                    if let (Some((name, start)), Some(_)) = (field, found) {
                        out.note_field(name, start..out.length - LINE_END as u64);
                    }
                }
                (taken, found.map(|_| State::Head))
            }
        }
    }

    fn head(&self, bytes: &[u8], at_end: bool, out: &mut Filtered) -> (usize, Option<State>) {
        let delimiter = self.delimiter.needle();
        if bytes.get(delimiter.len() - LINE_END..delimiter.len()) == Some(b"--") {
            return (0, Some(State::Epilogue));
        }
        let Some(blank_line) = memmem::find(&bytes[..bytes.len().min(MAX_HEAD_LEN)], b"\r\n\r\n") else {
            let is_hopeless = at_end || bytes.len() >= MAX_HEAD_LEN;
            out.has_unread_part |= is_hopeless;
            return (0, is_hopeless.then_some(State::Epilogue));
        };
        let (head, content) = bytes.split_at(blank_line + 2 * LINE_END);
        let name = field_name(head);
        if name == Some(Name::Token) {
            let enough = TOKEN_START + delimiter.len();
            let start = &content[..content.len().min(enough)];
            let end = self.delimiter.find(start);
            if end.is_none() && start.len() < enough && !at_end {
                return (0, None);
            }
            let token = &start[..end.unwrap_or(start.len())];
            if (self.is_unwanted)(token) {
                out.note_token(token);
                return (head.len(), Some(State::Dropped));
            }
        }
        out.keep(head);
        (head.len(), Some(State::Kept(name.map(|name| (name, out.length)))))
    }
}
