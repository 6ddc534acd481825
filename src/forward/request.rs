//! A request as it goes upstream, kept so that it can be sent again.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Uri, header};

use super::{request_headers, route_call::RouteCall};
use crate::{
    arcgis::{Token, operation::Class},
    gateway::{
        Call,
        client_tokens::{ESRI_AUTHORIZATION, TOKEN_HEADERS},
    },
    http::{
        Body, Kind, Problem, form,
        parameters::ParameterChanges,
        spool::{BufferedBody, NewBytes},
    },
};

pub struct UpstreamRequest<'a> {
    pub method: Method,
    /// The upstream's own path, and the rest.
    pub path: (&'a str, Cow<'a, str>),
    pub query: Cow<'a, str>,
    pub headers: HeaderMap,
    pub body: Option<BufferedBody>,
    pub is_read: bool,
    /// Whether a page will run the reply as a script, whatever its type.
    pub is_jsonp: bool,
}

/// The token of one send, and how it travels.
pub struct Authorization<'a> {
    pub token: &'a Token,
    pub carrier: Carrier<'a>,
    /// The one that the token is bound to.
    pub referer: Option<&'a HeaderValue>,
}

#[derive(Clone, Copy)]
pub enum Carrier<'a> {
    Header,
    Query(&'a str),
    /// The portal's admin API takes a POST's token nowhere else.
    Form,
}

impl<'a> UpstreamRequest<'a> {
    /// Takes the call's headers and body.
    pub(super) fn on_route(call: &mut Call, route_call: RouteCall<'a>, query: Cow<'a, str>) -> Self {
        let RouteCall { gateway, target, operation, .. } = route_call;
        Self {
            method: call.method.clone(),
            path: (target.route.upstream.path(), Cow::from(&*target.rest)),
            query,
            headers: request_headers::route_headers(call, target.route, gateway.routes[target.index].host.clone()),
            body: call.buffered.take(),
            is_read: operation.class == Class::Read,
            is_jsonp: call.callback.is_some(),
        }
    }

    pub(super) fn carrier<'r>(&self, call: RouteCall<'r>) -> Carrier<'r> {
        let is_admin_form = || call.operation.class == Class::Admin && self.body.as_ref().is_some_and(|it| it.is_form);
        match call.route().token_parameter.as_deref() {
            Some("token") if is_admin_form() => Carrier::Form,
            Some(name) => Carrier::Query(name),
            // The one carrier that Esri documents for a WebSocket.
            None if self.headers.contains_key(header::UPGRADE) => Carrier::Query("token"),
            None => Carrier::Header,
        }
    }

    /// The request for one send.
    pub fn to_send(
        &self,
        changes: &ParameterChanges,
        authorization: Option<&Authorization>,
    ) -> Result<Request<Body>, Problem> {
        let (mut headers, query) = (self.headers.clone(), changes.query(&self.query));
        let mut target = String::with_capacity(self.path.0.len() + self.path.1.len() + query.len() + 2);
        target.extend([self.path.0, &self.path.1]);
        if target.is_empty() {
            target.push('/');
        }
        if !query.is_empty() {
            target.extend(["?", &query]);
        }
        let mut appended = None;
        if let Some(Authorization { token, carrier, referer }) = authorization {
            let encoded = || form::encode(token.expose_bytes());
            match *carrier {
                Carrier::Header => drop(headers.insert(&ESRI_AUTHORIZATION, token.bearer())),
                Carrier::Query(name) => {
                    target.extend([if query.is_empty() { "?" } else { "&" }, name, "=", &encoded()])
                }
                Carrier::Form => appended = Some(format!("&token={}", encoded())),
            }
            if let Some(referer) = *referer {
                headers.insert(header::REFERER, referer.clone());
            }
        }
        let body = self.body.as_ref().map_or_else(Body::default, |buffered| {
            let appended =
                appended.map(|field| (buffered.length()..buffered.length(), vec![NewBytes::AsGiven(field.into())]));
            let (body, length) = buffered.to_send(changes.splices().chain(appended));
            headers.insert(header::CONTENT_LENGTH, length.into());
            body
        });
        let mut request = Request::new(body);
        *request.uri_mut() = Uri::from_maybe_shared(Bytes::from(target)).map_err(|_| {
            Problem::new(
                Kind::UrlTooLong,
                "With its token the URL is too long, or it holds a character that a URL cannot. \
                 Send the parameters by POST.",
            )
        })?;
        *request.method_mut() = self.method.clone();
        *request.headers_mut() = headers;
        Ok(request)
    }

    /// The client's tokens and the parameters' values. None if the body is too large to search.
    pub(super) async fn private_text(&self) -> Option<Vec<u8>> {
        const MAX_BODY_LEN: u64 = 64 << 10;
        let values =
            |form: &str| form::pairs(form).flat_map(|pair| [&pair.value(), &b" "[..]].concat()).collect::<Vec<_>>();
        let body = match &self.body {
            Some(body) if body.length() > MAX_BODY_LEN => return None,
            Some(body) => {
                let bytes = body.read(0..body.length()).await.ok()?;
                if body.is_form { values(&String::from_utf8_lossy(&bytes)) } else { bytes.into() }
            }
            None => Vec::new(),
        };
        let query = values(&self.query);
        let carried = self.headers.iter().filter(|(name, value)| TOKEN_HEADERS.contains(name) || value.is_sensitive());
        Some(carried.map(|(_, value)| value.as_bytes()).chain([&*query, &*body]).collect::<Vec<_>>().join(&b' '))
    }
}
