//! One request from a client, and its line in the log.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, Version, header};
use hyper::{
    body::{Body as _, Incoming},
    upgrade::OnUpgrade,
};

use super::{client_tokens, logged_body::LoggedBody, logged_names, query::Query, state::Gateway};
use crate::{
    arcgis::{operation::Operation, rejection::is_callback_name},
    clock::{self, Millis},
    http::{
        CallerId, Kind, Problem, Response,
        form::{IsUnwanted, Name},
        headers,
        reply::JsonFormat,
        site_headers,
        spool::BufferedBody,
    },
    policy::{
        origin::{FetchMetadata, Purpose, listed_origin},
        rate::client_address,
        routing::Target,
    },
    session::{Key, id::PERSONAL_KEY_PREFIX},
    telemetry::RequestLog,
};

const MAX_SMALL_FORM_LEN: u64 = 16 << 10;

pub static REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Dropping it writes the log, so a request whose client hung up has its line too.
pub struct Call<'a> {
    pub gateway: &'a Gateway,
    /// The client's, as far as trusted proxies tell it.
    pub address: IpAddr,
    pub method: Method,
    pub uri: Uri,
    version: Version,
    pub headers: HeaderMap,
    /// None if there is no body, or once it is kept.
    pub body: Option<Incoming>,
    pub buffered: Option<BufferedBody>,
    has_unread_body: bool,
    /// Set for a WebSocket handshake.
    pub upgrade: Option<OnUpgrade>,
    pub fetch: FetchMetadata,
    /// The request's Origin, if it is in `cors.origins`.
    pub cors_origin: Option<HeaderValue>,
    /// The JSONP callback's name, once checked.
    pub callback: Option<String>,
    /// A step of the sign-in itself, whose errors are always pages.
    pub is_auth_step: bool,
    /// Whether the query or the form asks for JSON inside a page.
    has_html_callback: bool,
    /// Whether it is a form with files that is posted to a route as a navigation, as into a hidden frame.
    is_frame_upload: bool,
    /// Which of the client's tokens are taken out of the query and the body.
    unwanted_tokens: IsUnwanted,
    /// The app that the call is for, by its place in the settings.
    pub app: Option<usize>,
    /// The time by which sessions and tokens are judged.
    pub now: Millis,
    pub log: RequestLog,
    is_logged_by_body: bool,
}

impl<'a> Call<'a> {
    /// `new_id` is asked for unless the client has named the request itself.
    pub fn new(
        gateway: &'a Gateway,
        request: Request<Incoming>,
        peer: IpAddr,
        new_id: impl FnOnce() -> HeaderValue,
    ) -> Self {
        let (mut head, body) = request.into_parts();
        let config = &gateway.config;
        let is_plain_id = |id: &&HeaderValue| {
            (1..=128).contains(&id.len())
                && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(byte))
        };
        let wants_socket = || {
            head.method == Method::GET
                && headers::list(&head.headers, header::UPGRADE)
                    .any(|protocol| protocol.eq_ignore_ascii_case("websocket"))
        };
        let id = head.headers.get(&REQUEST_ID).filter(is_plain_id).cloned().unwrap_or_else(new_id);
        let address = client_address(peer, &head.headers, &config.trusted_proxies);
        let log = RequestLog::new(id, address, head.method.clone());
        Self {
            gateway,
            address,
            upgrade: head.extensions.remove::<OnUpgrade>().filter(|_| body.is_end_stream() && wants_socket()),
            has_unread_body: !body.is_end_stream(),
            body: Some(body).filter(|body| !body.is_end_stream()),
            buffered: None,
            fetch: FetchMetadata::of(&head.method, &head.headers, config),
            cors_origin: listed_origin(&head.headers, config).cloned(),
            callback: None,
            is_auth_step: false,
            app: None,
            has_html_callback: false,
            is_frame_upload: false,
            unwanted_tokens: client_tokens::is_arcgates,
            now: log.began_at,
            method: head.method,
            uri: head.uri,
            version: head.version,
            headers: head.headers,
            log,
            is_logged_by_body: false,
        }
    }

    /// What RFC 9112 has a server refuse, and hyper leaves to it.
    pub fn check_framing(&self) -> Result<(), Problem> {
        let is_in_host = |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_[]~%!$&'()*+,;=".contains(byte);
        let mut hosts = self.headers.get_all(header::HOST).into_iter();
        let is_valid =
            hosts.next().map_or(self.version != Version::HTTP_11, |host| host.as_bytes().iter().all(is_in_host));
        if !is_valid || hosts.next().is_some() {
            return Err(Problem::new(Kind::BadRequest, "A request needs exactly one Host header, which names a host."));
        }
        if self.body.is_some() && headers::list(&self.headers, header::TRANSFER_ENCODING).count() > 1 {
            return Err(Problem::new(Kind::BadRequest, "The only transfer coding that arcgate takes is chunked."));
        }
        Ok(())
    }

    /// Reads what the call asks of a route, and notes that for the log.
    pub fn enter_route<'t, 'q>(
        &mut self,
        target: &Target<'t>,
        query: &'q str,
    ) -> Result<(Operation<'t>, Query<'q>), Problem> {
        let operation = target.operation(&self.method, query, self.body.is_some());
        self.log.route = Some(self.gateway.routes[target.index].name.clone());
        if self.gateway.process.recorder.wants_names() {
            self.log.service = logged_names::path(&target.segments[operation.service.clone()].join("/"));
            self.log.operation = logged_names::operation(operation.name, &target.segments);
            self.log.class = operation.class.name();
        }
        self.unwanted_tokens = client_tokens::unwanted_tokens(target.route);
        let query = Query::read(query, self.unwanted_tokens, target.route.token_parameter.as_deref());
        self.has_html_callback = query.has_html_callback;
        self.is_frame_upload = matches!(self.fetch.purpose, Purpose::Page | Purpose::Frame)
            && headers::has_media_type(&self.headers, "multipart/form-data");
        if !query.callbacks.iter().all(|name| is_callback_name(name.as_bytes())) {
            return Err(Problem::new(
                Kind::BadRequest,
                "The JSONP callback must be a plain name: letters, digits, _, $ and dots.",
            ));
        }
        self.callback = query.callbacks.first().cloned();
        Ok((operation, query))
    }

    pub fn log_path(&mut self, path: &str) {
        if self.gateway.process.recorder.wants_names() {
            self.log.path = logged_names::path(path);
        }
    }

    /// The query, less arcgate's own tokens, of a call that takes no route.
    pub fn site_query<'q>(&self, query: &'q str) -> Query<'q> {
        Query::read(query, self.unwanted_tokens, None)
    }

    /// Whether it posts a form whose reply a page will read out of a frame.
    pub fn asks_for_textarea(&self) -> bool {
        self.has_html_callback && self.method == Method::POST
    }

    /// How the caller can read arcgate's own JSON.
    pub fn json_format(&self) -> JsonFormat<'_> {
        match &self.callback {
            Some(callback) => JsonFormat::Jsonp(callback),
            // An upload can be refused before its fields are read.
            None if self.asks_for_textarea() || self.is_frame_upload && self.has_unread_body => JsonFormat::Textarea,
            None => JsonFormat::Plain,
        }
    }

    /// `Some(None)` is a key that is malformed.
    pub fn personal_key(&self, query: &Query) -> Option<Option<Key>> {
        let in_headers =
            client_tokens::TOKEN_HEADERS.iter().flat_map(|name| self.headers.get_all(name)).map(client_tokens::bearer);
        let in_fields = query
            .tokens
            .iter()
            .chain(self.buffered.iter().flat_map(|body| &body.tokens))
            .map(|token| token.trim_ascii());
        in_headers
            .chain(in_fields)
            .find(|token| token.starts_with(PERSONAL_KEY_PREFIX.as_bytes()))
            .map(Key::of_personal_key)
    }

    pub fn is_short_form(&self, limit: u64) -> bool {
        let is_form = ["application/x-www-form-urlencoded", "multipart/form-data"]
            .iter()
            .any(|form| headers::has_media_type(&self.headers, form));
        is_form && self.body.as_ref().is_some_and(|body| body.size_hint().lower() <= limit)
    }

    /// Reads the body, unless there is none or that is done.
    pub async fn buffer_body(&mut self, limit: u64, caller: CallerId) -> Result<(), Problem> {
        if let Some(body) = self.body.take() {
            let spool = &self.gateway.process.spool;
            let body = Box::pin(spool.buffer(&self.headers, body, self.unwanted_tokens, limit, caller)).await?;
            self.now = clock::now();
            self.has_html_callback |= body.fields.iter().any(|field| field.name == Name::HtmlCallback);
            self.buffered = Some(body);
            self.has_unread_body = false;
        }
        Ok(())
    }

    /// The body of a form that arcgate reads itself.
    pub async fn small_form(&mut self) -> Result<String, Problem> {
        self.buffer_body(MAX_SMALL_FORM_LEN, CallerId::of_address(self.address)).await?;
        let Some(body) = &self.buffered else { return Ok(String::new()) };
        Ok(String::from_utf8_lossy(&body.read(0..body.length().min(MAX_SMALL_FORM_LEN)).await?).into())
    }

    pub fn finish(mut self, mut reply: Response) -> Response {
        self.log.status = Some(reply.status());
        let config = &self.gateway.config;
        let configured = self.app.map_or(&config.reply_headers, |app| &config.apps[app].reply_headers);
        if !configured.is_empty() {
            // What an app serves has its policy already, fitted to client.js.
            let has_policy = self.app.is_some() && self.log.error.is_none();
            site_headers::add(reply.headers_mut(), configured, |name| !(has_policy && site_headers::is_policy(name)));
        }
        if self.method == Method::HEAD
            && let Some(length @ 1..) = std::mem::take(reply.body_mut()).length()
        {
            reply.headers_mut().entry(header::CONTENT_LENGTH).or_insert(length.into());
        }
        let ends_by_closing = self.version == Version::HTTP_10 && reply.body().length().is_none();
        let closes = ends_by_closing || self.has_unread_body && self.version < Version::HTTP_2;
        if closes {
            // hyper closes such a connection without saying so, under the client's next request.
            reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        // Upstream's version is not ours to repeat.
        // Given 1.1, hyper would tell a 1.0 client to keep the connection.
        *reply.version_mut() = if closes { self.version } else { Version::HTTP_11 };
        reply.headers_mut().insert(&REQUEST_ID, self.log.id.clone());
        self.is_logged_by_body = LoggedBody::is_needed_for(&reply);
        if self.is_logged_by_body {
            LoggedBody::wrap(&mut reply, self.log.clone(), self.gateway.process.recorder.clone());
        }
        reply
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        if !self.is_logged_by_body {
            self.gateway.process.recorder.record(&mut self.log);
        }
    }
}
