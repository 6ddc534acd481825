//! A request's line in the log, formatted in one pass.

use std::{cell::RefCell, io::Write, net::IpAddr, time::Duration};

use super::request_log::{CutOff, RequestLog};
use crate::clock::{self, Millis, SECOND};

/// Longer texts, which clients choose, are cut.
const MAX_FIELD_LEN: usize = 256;

/// Spelling a date or an address costs more than the rest of a line, so the last ones are kept.
#[derive(Default)]
struct Spelled {
    second: (Millis, String),
    client: Option<(IpAddr, String)>,
}

thread_local! {
    static SPELLED: RefCell<Spelled> = RefCell::default();
}

pub fn write(out: &mut Vec<u8>, json: bool, log: &RequestLog, took: Duration) {
    let mut line = LineWriter { out, json };
    SPELLED.with_borrow_mut(|Spelled { second, client }| {
        if second.0 != log.began_at / SECOND {
            *second = (log.began_at / SECOND, clock::rfc3339(log.began_at).to_string().replace('Z', "."));
        }
        client.take_if(|(address, _)| *address != log.client);
        line.open(&second.1, log.began_at % SECOND);
        line.text("id", log.id());
        line.text("client", &client.get_or_insert_with(|| (log.client, log.client.to_string())).1);
    });
    line.text("user", log.user.as_deref().unwrap_or_default());
    line.text("key", log.key.as_deref().unwrap_or_default());
    line.text("method", log.method.as_str());
    line.text("route", log.route.as_deref().unwrap_or_default());
    line.text("path", &log.path);
    line.text("service", &log.service);
    line.text("operation", &log.operation);
    line.text("class", log.class);
    line.number("status", log.status.map_or(0, |status| status.as_u16().into()));
    line.text("error", log.error.map_or("", |kind| kind.code()));
    if let Some(code) = log.arcgis_error {
        line.number("arcgis_error", code.into());
    }
    line.text("cut_off", log.cut_off.map_or("", CutOff::name));
    line.number("sends", log.sends.into());
    line.number("duration_ms", clock::millis(took));
    line.out.push(b'.');
    line.thousandths(took.subsec_micros().into());
    if let Some(explanation) = log.explanation.as_ref().filter(|_| log.error.is_some()) {
        line.text("cause", &explanation.cause());
    }
    line.out.extend_from_slice(if json { b"}\n" } else { b"\n" });
}

struct LineWriter<'a> {
    out: &'a mut Vec<u8>,
    json: bool,
}

impl LineWriter<'_> {
    fn open(&mut self, second: &str, millis: u64) {
        let (before, after): (&[u8], &[u8]) = match self.json {
            true => (br#"{"timestamp":""#, br#"Z","level":"INFO","message":"request""#),
            false => (b"", b"Z  INFO request"),
        };
        self.out.extend_from_slice(before);
        self.out.extend_from_slice(second.as_bytes());
        self.thousandths(millis);
        self.out.extend_from_slice(after);
    }

    fn thousandths(&mut self, number: u64) {
        self.out.extend([100, 10, 1].map(|place| b'0' + (number / place % 10) as u8));
    }

    fn name(&mut self, name: &str) {
        self.out.extend_from_slice(if self.json { b",\"" } else { b" " });
        self.out.extend_from_slice(name.as_bytes());
        self.out.extend_from_slice(if self.json { b"\":" } else { b"=" });
    }

    fn number(&mut self, name: &str, number: u64) {
        self.name(name);
        self.out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    }

    /// Leaves out an empty text.
    fn text(&mut self, name: &str, text: &str) {
        if text.is_empty() {
            return;
        }
        self.name(name);
        let text = &text[..text.floor_char_boundary(MAX_FIELD_LEN)];
        let is_bare = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\' | b'=');
        if !self.json && text.bytes().all(is_bare) {
            self.out.extend_from_slice(text.as_bytes());
        } else if self.json {
            let _ = serde_json::to_writer(&mut *self.out, text);
        } else {
            let _ = write!(self.out, "{text:?}");
        }
    }
}
