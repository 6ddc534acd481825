//! arcgate's cookies: the session's, and one for each sign-in under way.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, header};

use super::Key;
use crate::{config::Config, http::headers};

pub struct Cookies {
    name: String,
    /// What the names of sign-in cookies start with.
    sign_in_prefix: String,
    attributes: String,
}

pub enum SessionCookie {
    Nothing,
    One(Key),
    /// A sibling site may have planted one of them, and there is no telling which.
    Several,
}

/// Each `name=value` of a request's Cookie headers.
fn all(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
        .map(<[u8]>::trim_ascii)
        .filter(|cookie| !cookie.is_empty())
}

fn split(cookie: &[u8]) -> (&[u8], &[u8]) {
    let at = cookie.iter().position(|&byte| byte == b'=');
    at.map_or((&[], cookie), |at| (cookie[..at].trim_ascii(), cookie[at + 1..].trim_ascii()))
}

impl Cookies {
    pub fn new(config: &Config) -> Self {
        let https = config.public_url.is_https();
        let name = format!("{}{}", if https { "__Host-" } else { "" }, config.session.cookie_name);
        // Strict would not work, because the way back from the portal is a cross-site navigation.
        let reach = match (config.session.cross_site, https) {
            (true, _) => "SameSite=None; Secure",
            (false, true) => "SameSite=Lax; Secure",
            (false, false) => "SameSite=Lax",
        };
        Self { sign_in_prefix: format!("{name}_signin_"), name, attributes: format!("Path=/; HttpOnly; {reach}") }
    }

    pub fn session(&self, headers: &HeaderMap) -> SessionCookie {
        let mut values = all(headers).map(split).filter(|(name, _)| *name == self.name.as_bytes());
        match (values.next(), values.next()) {
            (Some((_, value)), None) => Key::of_cookie(value).map_or(SessionCookie::Nothing, SessionCookie::One),
            (None, _) => SessionCookie::Nothing,
            _ => SessionCookie::Several,
        }
    }

    /// The id and the value of each sign-in cookie, oldest first as browsers send them.
    pub fn sign_ins<'a>(&'a self, headers: &'a HeaderMap) -> impl Iterator<Item = (&'a str, &'a str)> {
        all(headers).map(split).filter_map(|(name, value)| {
            let id = name
                .strip_prefix(self.sign_in_prefix.as_bytes())
                .filter(|id| id.iter().all(u8::is_ascii_alphanumeric))?;
            Some((str::from_utf8(id).ok()?, str::from_utf8(value).ok()?))
        })
    }

    /// A lifetime of zero clears the cookie.
    pub fn set_session(&self, value: &str, lifetime: Duration) -> HeaderValue {
        self.set(&self.name, value, lifetime)
    }

    pub fn set_sign_in(&self, id: &str, value: &str, lifetime: Duration) -> HeaderValue {
        self.set(&[&self.sign_in_prefix, id].concat(), value, lifetime)
    }

    fn set(&self, name: &str, value: &str, lifetime: Duration) -> HeaderValue {
        let mut cookie = headers::value(format!("{name}={value}; Max-Age={}; {}", lifetime.as_secs(), self.attributes));
        cookie.set_sensitive(true);
        cookie
    }

    /// Takes a Cookie's pair or a Set-Cookie line.
    pub fn is_ours(&self, cookie: &[u8]) -> bool {
        // A nameless cookie comes back as its bare value, which could spell a pair.
        let (name, _) = split(cookie.trim_ascii().strip_prefix(b"=").unwrap_or(cookie));
        let starts =
            |prefix: &str| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()));
        name.eq_ignore_ascii_case(self.name.as_bytes()) || starts(&self.sign_in_prefix)
    }

    /// The request's other cookies, in the one line that HTTP/1.1 wants.
    pub fn others(&self, headers: &HeaderMap) -> Option<HeaderValue> {
        let others: Vec<_> = all(headers).filter(|cookie| !self.is_ours(cookie)).collect();
        HeaderValue::from_bytes(&others.join(&b"; "[..])).ok().filter(|line| !line.is_empty())
    }
}
