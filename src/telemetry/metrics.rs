//! Prometheus metrics. Every label comes from the settings or from a fixed list.

use std::{sync::Arc, time::Duration};

use prometheus_client::{
    encoding::{EncodeLabelSet, text::encode},
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::Registry,
};

use super::{log_queue::DROPPED, request_log::RequestLog};

const SECONDS: [f64; 14] = [0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 120.0];

/// Any other code is counted as `other`.
const ARCGIS_CODES: [&str; 18] = [
    "400", "401", "403", "404", "405", "406", "409", "413", "422", "429", "498", "499", "500", "501", "502", "503",
    "504", "other",
];

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct ByCode {
    route: Arc<str>,
    code: &'static str,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct ByRoute {
    route: Arc<str>,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct ByStatus {
    route: Arc<str>,
    status: u16,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct ByError {
    error: &'static str,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct ByOutcome {
    kind: &'static str,
    outcome: &'static str,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct ByVersion {
    version: &'static str,
}

type Latency = Family<ByRoute, Histogram, fn() -> Histogram>;

pub struct Metrics {
    registry: Registry,
    no_route: Arc<str>,
    requests: Family<ByStatus, Counter>,
    errors: Family<ByError, Counter>,
    arcgis_errors: Family<ByCode, Counter>,
    replays: Counter,
    refreshes: Family<ByOutcome, Counter>,
    own_time: Latency,
    upstream_time: Latency,
    pub connections: Gauge,
    pub cached_sessions: Gauge,
    pub store_up: Gauge,
    pub last_reload_successful: Gauge,
    pub last_reload_at: Gauge,
    pub certificate_expiry: Gauge,
}

impl Default for Metrics {
    fn default() -> Self {
        fn add<M: prometheus_client::registry::Metric + Clone>(
            registry: &mut Registry,
            name: &str,
            help: &str,
            metric: M,
        ) -> M {
            registry.register(name, help, metric.clone());
            metric
        }
        let latency = || Latency::new_with_constructor(|| Histogram::new(SECONDS));
        let mut registry = Registry::with_prefix("arcgate");
        let all = &mut registry;
        add(all, "log_lines_dropped", "Lines of the log that could not be written in time", DROPPED.clone());
        // A gauge, because Prometheus's older text format has no type for facts such as this.
        let build_info = Family::<ByVersion, Gauge>::default();
        build_info.get_or_create(&ByVersion { version: env!("CARGO_PKG_VERSION") }).set(1);
        add(all, "build_info", "Always 1; the label is arcgate's version", build_info);
        let metrics = Self {
            no_route: "none".into(),
            requests: add(
                all,
                "requests",
                "Requests by route and status; status 0 means that the client left first",
                Family::default(),
            ),
            errors: add(all, "errors", "Requests that arcgate refused or failed itself", Family::default()),
            arcgis_errors: add(
                all,
                "arcgis_errors",
                "Errors that ArcGIS reported inside its replies",
                Family::default(),
            ),
            replays: add(all, "replays", "Requests sent again after ArcGIS rejected their token", Counter::default()),
            refreshes: add(all, "refreshes", "Calls for a new token", Family::default()),
            own_time: add(
                all,
                "own_duration_seconds",
                "Time to a reply's head, less upstream's; includes uploads and refreshes",
                latency(),
            ),
            upstream_time: add(
                all,
                "upstream_duration_seconds",
                "Time spent waiting for upstream's reply to begin",
                latency(),
            ),
            connections: add(all, "connections", "Open client connections", Gauge::default()),
            cached_sessions: add(all, "cached_sessions", "Sessions in this process's cache", Gauge::default()),
            store_up: add(all, "store_up", "Whether the session store can be read and written", Gauge::default()),
            last_reload_successful: add(
                all,
                "last_reload_successful",
                "Whether the settings could be used when they were last read",
                Gauge::default(),
            ),
            last_reload_at: add(
                all,
                "last_reload_timestamp_seconds",
                "When a reload was last tried; 0 for never",
                Gauge::default(),
            ),
            certificate_expiry: add(
                all,
                "certificate_expiry_timestamp_seconds",
                "When the listener's certificate ends; 0 without one",
                Gauge::default(),
            ),
            registry,
        };
        metrics.last_reload_successful.set(1);
        // A series that starts at zero lets a rate see its first event.
        for outcome in ["ok", "refused", "unavailable"] {
            drop(metrics.refreshes.get_or_create(&ByOutcome { kind: "user", outcome }));
        }
        drop(metrics.requests.get_or_create(&ByStatus { route: metrics.no_route.clone(), status: 404 }));
        drop(metrics.arcgis_errors.get_or_create(&ByCode { route: metrics.no_route.clone(), code: "other" }));
        metrics
    }
}

impl Metrics {
    pub fn record(&self, log: &RequestLog, took: Duration) {
        let route = log.route.as_ref().unwrap_or(&self.no_route).clone();
        let status = log.status.map_or(0, |status| status.as_u16());
        self.requests.get_or_create(&ByStatus { route: route.clone(), status }).inc();
        if let Some(code) = log.arcgis_error {
            let code = ARCGIS_CODES.into_iter().find(|known| known.parse() == Ok(code)).unwrap_or("other");
            self.arcgis_errors.get_or_create(&ByCode { route: route.clone(), code }).inc();
        }
        let route = ByRoute { route };
        self.own_time.get_or_create(&route).observe(took.saturating_sub(log.upstream).as_secs_f64());
        if log.sends > 0 {
            self.upstream_time.get_or_create(&route).observe(log.upstream.as_secs_f64());
        }
        if log.replays > 0 {
            self.replays.inc_by(log.replays.into());
        }
        if let Some(kind) = log.error {
            self.errors.get_or_create(&ByError { error: kind.code() }).inc();
        }
    }

    pub fn forget_route(&self, route: &Arc<str>) {
        for status in 0..1000 {
            self.requests.remove(&ByStatus { route: route.clone(), status });
        }
        for code in ARCGIS_CODES {
            self.arcgis_errors.remove(&ByCode { route: route.clone(), code });
        }
        for latency in [&self.own_time, &self.upstream_time] {
            latency.remove(&ByRoute { route: route.clone() });
        }
    }

    pub fn count_refresh(&self, kind: &'static str, outcome: &'static str) {
        self.refreshes.get_or_create(&ByOutcome { kind, outcome }).inc();
    }

    /// OpenMetrics text.
    pub fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a String cannot fail.
        let _ = encode(&mut text, &self.registry);
        text
    }
}
