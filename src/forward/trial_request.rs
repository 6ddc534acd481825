//! A read that `check --connect` sends in the way that a client's would go: by the same pools, retries and detection.

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::{
    detection,
    request::{Authorization, UpstreamRequest},
    request_headers,
    sender::Sender,
};
use crate::{
    arcgis::rejection::Verdict,
    gateway::{Admission, Worker},
    http::{
        Problem,
        client::{connect::USER_AGENT, pool::Pool},
        headers,
    },
    telemetry::RequestLog,
};

pub struct TrialRequest<'a> {
    worker: &'a Worker,
    pool: &'a Pool,
    request: UpstreamRequest<'a>,
    is_to_arcgis: bool,
}

pub struct TrialReply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// 498 or 499, if the reply rejects the token or asks for one.
    pub rejection: Option<u16>,
}

impl<'a> TrialRequest<'a> {
    /// `index` is the route's place in the settings, and `path` is the whole path at its server.
    pub fn on_route(worker: &'a Worker, index: usize, path: String) -> Self {
        let gateway = &worker.gateway;
        let headers = request_headers::own_headers(&gateway.config.routes[index], gateway.routes[index].host.clone());
        Self { worker, pool: &worker.pools.routes[index], request: get(path, "f=json", headers), is_to_arcgis: true }
    }

    /// Asks for the start page. None unless the app at that place in the settings has a server.
    pub fn to_app(worker: &'a Worker, index: usize) -> Option<Self> {
        let server = worker.gateway.config.apps[index].upstream()?;
        let headers = HeaderMap::from_iter([(header::HOST, headers::value(server.authority().to_owned()))]);
        let request = get(format!("{}/", server.path()), "", headers);
        Some(Self { worker, pool: worker.pools.apps[index].as_ref()?, request, is_to_arcgis: false })
    }

    pub async fn send(&self, authorization: Option<&Authorization<'_>>) -> Result<TrialReply, Problem> {
        let (process, admission) = (&self.worker.gateway.process, Admission::of_own_read(&self.worker.gateway));
        let mut sender = match self.is_to_arcgis {
            true => Sender::to_arcgis(self.pool, process, &admission, true, false),
            false => Sender::to_app(self.pool, process, &admission, true),
        };
        let mut log = RequestLog::new(self.worker.next_request_id(), admission.caller.address, Method::GET);
        let (reply, verdict) =
            sender.send(|| self.request.to_send(&Default::default(), authorization), &mut log).await?;
        let rejection = (verdict == Verdict::Rejected).then(|| detection::rejection_code(&reply));
        let (head, body) = reply.into_parts();
        body.discard();
        Ok(TrialReply { status: head.status, headers: head.headers, rejection })
    }
}

fn get(path: String, query: &str, mut headers: HeaderMap) -> UpstreamRequest<'_> {
    // Every client sends these, and a firewall may refuse a request without them.
    headers.entry(header::USER_AGENT).or_insert(HeaderValue::from_static(USER_AGENT));
    headers.entry(header::ACCEPT).or_insert(HeaderValue::from_static("*/*"));
    UpstreamRequest {
        method: Method::GET,
        path: ("", path.into()),
        query: query.into(),
        headers,
        body: None,
        is_read: true,
        is_jsonp: false,
    }
}
