//! An app that has a server of its own, which arcgate stands before.

use std::borrow::Cow;

use http::{HeaderMap, HeaderValue, header};

use super::filter::FileFilter;
use crate::{
    config::{App, BaseUrl, Config},
    forward::{Redirect, Sender, UpstreamRequest, take_headers},
    gateway::{Admission, Call, Caller, Gateway, receive_body},
    http::{Problem, Response, client::pool::Pool, headers, reply_memory::ReplyMemory},
    policy::{path::normalize_own, url_map::host_name},
    rewrite::{
        document::Reader,
        rewriter::{Rules, rewrite_whole},
    },
};

pub struct Application<'a> {
    pub app: &'a App,
    pub server: &'a BaseUrl,
    pub pool: &'a Pool,
    pub filter: FileFilter<'a>,
}

impl Application<'_> {
    pub async fn fetch(
        &self,
        call: &mut Call<'_>,
        admission: &Admission,
        (path, query): (&str, Cow<'_, str>),
        memory: &mut ReplyMemory<'_>,
    ) -> Result<Response, Problem> {
        let (gateway, is_read) = (call.gateway, call.method.is_safe());
        receive_body(call, admission).await?;
        if !is_read {
            memory.expect_reply_to_write().await?;
        }
        let has_marked_copy = self.filter.unmark(&mut call.headers);
        let mut request = UpstreamRequest {
            method: call.method.clone(),
            path: (self.server.path(), path.into()),
            query,
            headers: request_headers(call, &admission.caller, self.app, self.server),
            body: call.buffered.take(),
            is_read,
            is_jsonp: false,
        };
        let mut sender = Sender::to_app(self.pool, &gateway.process, admission, is_read);
        let mut reply = loop {
            let (reply, _) = sender.send(|| request.to_send(&Default::default(), None), &mut call.log).await?;
            // A part of a text that must be changed is of no use.
            if !(is_read && self.filter.may_change_part(&reply) && request.headers.remove(header::RANGE).is_some()) {
                break reply;
            }
        };
        if let Some(redirect) = Redirect::of(self.server, path, reply.status(), reply.headers()) {
            redirect.refuse_upgrade(&format!("{}.upstream", self.app.key))?;
        }
        clean_head(gateway, reply.headers_mut(), self.app, self.server);
        match reply.status().as_u16() {
            304 if has_marked_copy => self.filter.mark_revalidated(reply.headers_mut()),
            101 | 204 | 206 | 304 => {}
            _ => {
                self.filter.mark(reply.headers_mut());
                return self.filter.edit(reply, Reader::Client(memory)).await;
            }
        }
        Ok(reply)
    }
}

/// Refuses a path that leads, at the server, into an app that has rules of its own.
pub fn refuse_other_apps(config: &Config, (app, server): (&App, &BaseUrl), normalized: &str) -> Result<(), Problem> {
    // Windows also knows a folder by a short name, and with the name of a stream.
    let may_name = |name: &str, asked: &str| {
        let short =
            asked.split_once('~').filter(|(start, rest)| start.len() <= 6 && rest.starts_with(char::is_numeric));
        short.is_some() || asked.split(':').next().map(|asked| asked.trim_end_matches(['.', ' '])) == Some(name)
    };
    let leads_into = |own: &str, other: &str| {
        let (other, mut asked) = (normalize_own(other), normalized.split('/'));
        let inner = other.strip_prefix(&normalize_own(own)).filter(|inner| inner.starts_with('/'));
        inner.is_some_and(|inner| inner.split('/').all(|name| asked.next().is_some_and(|asked| may_name(name, asked))))
    };
    let is_reached = |other: &App| {
        let beside = other.upstream().filter(|other| host_name(other.authority()) == host_name(server.authority()));
        leads_into(&app.path, &other.path) || beside.is_some_and(|other| leads_into(server.path(), other.path()))
    };
    if config.apps.iter().any(|other| is_reached(other)) { Err(Problem::not_found()) } else { Ok(()) }
}

fn prefix(config: &Config, app: &App) -> String {
    config.public_url.join(&app.path).path().into()
}

fn request_headers(call: &mut Call, caller: &Caller, app: &App, server: &BaseUrl) -> HeaderMap {
    let gateway = call.gateway;
    let public_url = &gateway.config.public_url;
    let cookies = gateway.process.cookies.others(&call.headers);
    let mut headers =
        take_headers(call, headers::value(server.authority().to_owned()), |name| name == "x-esri-authorization");
    headers.extend(cookies.map(|cookies| (header::COOKIE, cookies)));
    let username = caller.with_person(|person| person.username.clone());
    let forwarded = [
        ("x-forwarded-user", username.as_deref().unwrap_or_default()),
        ("x-forwarded-for", &caller.address.to_string()),
        ("x-forwarded-host", public_url.authority()),
        ("x-forwarded-proto", if public_url.is_https() { "https" } else { "http" }),
        ("x-forwarded-prefix", &prefix(&gateway.config, app)),
    ];
    for (name, value) in forwarded.into_iter().filter(|(_, value)| !value.is_empty()) {
        headers.insert(name, headers::value(value.to_owned()));
    }
    headers
}

fn clean_head(gateway: &Gateway, headers: &mut HeaderMap, app: &App, server: &BaseUrl) {
    headers::strip(headers, |name, value| {
        if name == "location" {
            *value = public_location(gateway, value, app, server);
        }
        name == "set-cookie" && gateway.process.cookies.is_ours(value.as_bytes()) || name.starts_with("access-control-")
    });
    if headers.contains_key(header::SET_COOKIE) {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
}

fn public_location(gateway: &Gateway, location: &HeaderValue, app: &App, server: &BaseUrl) -> HeaderValue {
    let (text, prefix) = (location.as_bytes(), prefix(&gateway.config, app));
    let is_from_root = text.starts_with(b"/") && !text.starts_with(b"//");
    // An app that honours X-Forwarded-Prefix has added it already.
    let has_prefix =
        text.strip_prefix(prefix.as_bytes()).is_some_and(|rest| matches!(rest, [] | [b'/' | b'?' | b'#', ..]))
            && (!prefix.is_empty() || server.path().is_empty());
    let absolute = [if is_from_root && !has_prefix { server.origin().as_bytes() } else { b"" }, text].concat();
    let (urls, own_urls) = (Some(gateway.addresses.with_apps.clone()), gateway.addresses.of_app.get(&app.key).cloned());
    let rules = Rules { urls, own_urls, ..Rules::default() };
    rewrite_whole(rules, &absolute).map_or_else(|| location.clone(), headers::value)
}
