//! Each route's last hour and latest failures.

use super::chart::Chart;
use crate::{
    clock,
    errors::{Cause, remedy},
    gateway::Gateway,
    telemetry::activity::{Failure, FailureCode, Minute, RouteActivity},
};

pub struct RouteView {
    pub name: String,
    pub about: String,
    pub errors: u32,
    pub charts: [Chart; 3],
    pub failures: Vec<FailureView>,
}

pub struct FailureView {
    pub time: String,
    pub id: String,
    pub person: String,
    pub subject: String,
    pub code: String,
    pub cause: String,
    pub remedies: Vec<String>,
    pub count: u32,
}

/// The routes, then the requests that take none.
pub fn all(gateway: &Gateway) -> Vec<RouteView> {
    let activity = &gateway.process.recorder.activity;
    let routes = gateway.config.routes.iter().map(|route| {
        let path = route.path.as_ref().map_or("Legacy paths".into(), |path| format!("{path}/"));
        let about = format!("{path} → {}, with credential {}", route.upstream, route.credential.name());
        RouteView::new(&route.name, about, activity.of_route(Some(&route.name)))
    });
    let others = [
        (Some("frontend"), "The apps' own files"),
        (Some("_auth"), "Signing in, and arcgate's own pages"),
        (None, "Requests that no route takes"),
    ];
    let others = others.into_iter().filter_map(|(name, about)| {
        let activity = activity.of_route(name);
        let is_used = !activity.failures.is_empty() || activity.minutes.iter().any(|minute| minute.requests > 0);
        is_used.then(|| RouteView::new(name.unwrap_or("No route"), about.into(), activity))
    });
    routes.chain(others).collect()
}

fn mean_millis(minute: &Minute) -> f64 {
    minute.latency.as_secs_f64() * 1000.0 / f64::from(minute.requests.max(1))
}

impl RouteView {
    fn new(name: &str, about: String, RouteActivity { minutes, failures, .. }: RouteActivity) -> Self {
        let hour = Minute {
            requests: minutes.iter().map(|minute| minute.requests).sum(),
            errors: minutes.iter().map(|minute| minute.errors).sum(),
            latency: minutes.iter().map(|minute| minute.latency).sum(),
        };
        let charts = [
            Chart::new("Requests", hour.requests.to_string(), " a minute", &minutes, |minute| minute.requests.into()),
            Chart::new("Errors", hour.errors.to_string(), " a minute", &minutes, |minute| minute.errors.into()),
            Chart::new("Latency", format!("{:.0} ms", mean_millis(&hour)), " ms", &minutes, mean_millis),
        ];
        Self {
            name: name.into(),
            about,
            errors: hour.errors,
            charts,
            failures: failures.into_iter().map(FailureView::new).collect(),
        }
    }
}

impl FailureView {
    fn new(failure: Failure) -> Self {
        let Failure { at, id, user, subject, code, explanation, count } = failure;
        let (name, cause) = match code {
            FailureCode::Arcgate(kind) => (kind.code().into(), explanation.message),
            FailureCode::ArcGis(code) if explanation.message.is_empty() => {
                (format!("ArcGIS error {code}"), "ArcGIS reported an error.".into())
            }
            FailureCode::ArcGis(code) => {
                (format!("ArcGIS error {code}"), format!("ArcGIS said: {}", explanation.message))
            }
            FailureCode::Http(status) => (format!("HTTP {status}"), "The server answered with this status.".into()),
        };
        let remedy = remedy(match code {
            FailureCode::Arcgate(kind) => Cause::Own(kind),
            FailureCode::ArcGis(code) | FailureCode::Http(code) => Cause::Upstream(code),
        });
        Self {
            time: clock::rfc3339(at).to_string().replace('T', " ").replace('Z', " UTC"),
            id,
            person: user.as_deref().unwrap_or("not signed in").into(),
            subject,
            code: name,
            cause,
            remedies: explanation.details.into_iter().chain([remedy.into()]).collect(),
            count,
        }
    }
}
