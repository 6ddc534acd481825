//! Trial requests to a route's server.

use http::{HeaderValue, header};
use reqwest::RequestBuilder;

use super::report::Finding::{self, Broken, Good};
use crate::{
    arcgis::{
        Token,
        rejection::{Detector, Verdict, verdict_from_head},
    },
    config::{BaseUrl, Route},
    http::{form, windows_auth::windows_authentication},
};

pub struct Trial<'a> {
    http: reqwest::Client,
    route: &'a Route,
    url: String,
}

impl<'a> Trial<'a> {
    /// `root` is what comes before `/rest`.
    pub fn new(http: reqwest::Client, route: &'a Route, root: &BaseUrl) -> Self {
        let listing = match root.before(&["sharing"]) {
            None if *root == route.upstream => format!("{}/rest/services", root.path()),
            Some(portal) if portal == route.upstream => format!("{}/rest", root.path()),
            _ => route.upstream.path().into(),
        };
        Self { http, route, url: format!("{}{listing}?f=json", route.upstream.origin()) }
    }

    pub fn without_token(&self) -> RequestBuilder {
        self.http.get(&self.url).headers(self.route.headers.clone())
    }

    fn with_token(&self, token: &str, parameter: Option<&str>) -> RequestBuilder {
        let request = match parameter {
            Some(name) => self.http.get(format!("{}&{name}={}", self.url, form::encode(token.as_bytes()))),
            None => self.http.get(&self.url).header("x-esri-authorization", format!("Bearer {token}")),
        };
        request.headers(self.route.headers.clone())
    }

    /// A server that reads a carrier says 498 to nonsense in it; one that does not says 499, or answers.
    pub async fn carrier(&self) -> Finding {
        let mut reads = [false; 2];
        for (reads, parameter) in reads.iter_mut().zip([None, Some("token")]) {
            let Ok(reply) = self.with_token("arcgate-check", parameter).send().await else { continue };
            let status = reply.status().as_u16();
            let body: serde_json::Value =
                reply.bytes().await.ok().and_then(|body| serde_json::from_slice(&body).ok()).unwrap_or_default();
            *reads = status == 498 || body["error"]["code"] == 498 || body["error"]["code"] == "498";
        }
        match reads {
            [true, _] => Good("reads a token in the header".into()),
            [false, true] if self.route.token_parameter.is_some() => {
                Good("reads a token only as a parameter, which is how it is sent".into())
            }
            [false, true] => {
                Broken("reads a token only as a parameter. Set token_in = \"parameter\" on the route.".into())
            }
            [false, false] => Good(
                "does not show where it reads a token; if requests end in 502, try token_in = \"parameter\"".into(),
            ),
        }
    }

    /// The error is a finding about the request as such.
    pub async fn rejects(&self, token: &Token, referer: Option<&HeaderValue>) -> Result<bool, Finding> {
        let broke = |_| Broken("the connection broke during a trial request. Check the server's log.".into());
        let referer = referer.map(|referer| (header::REFERER, referer.clone())).into_iter().collect();
        let request = self.with_token(token.expose(), self.route.token_parameter.as_deref()).headers(referer);
        let reply = request.send().await.map_err(broke)?;
        let (status, headers) = (reply.status(), reply.headers());
        if let Some(cause) = windows_authentication(status, headers) {
            return Err(Broken(cause));
        }
        let (head, mut detector) = (verdict_from_head(status, headers), Detector::new(status, headers));
        let body = reply.bytes().await.map_err(broke)?;
        Ok(head.or_else(|| detector.push(&body)).unwrap_or_else(|| detector.finish()) == Verdict::Rejected)
    }
}
