//! Each route's last hour and latest failures, in bounded memory.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::HashMap;

use super::request_log::{Explanation, RequestLog};
use crate::{
    clock::{self, MINUTE, Millis},
    errors::Kind,
    system::lock,
};

pub const MINUTES: usize = 60;
const FAILURES_KEPT: usize = 20;
const MAX_TEXT_LEN: usize = 400;
const MAX_DETAILS: usize = 8;

#[derive(Default)]
pub struct Activity {
    is_on: AtomicBool,
    /// Requests that took no route are under None.
    routes: Mutex<HashMap<Option<Arc<str>>, Box<RouteActivity>>>,
}

#[derive(Clone)]
pub struct RouteActivity {
    /// The current minute comes last.
    pub minutes: [Minute; MINUTES],
    /// The number of the current minute, by the monotonic clock.
    current: u64,
    /// Newest first.
    pub failures: VecDeque<Failure>,
}

#[derive(Clone, Copy, Default)]
pub struct Minute {
    pub requests: u32,
    pub errors: u32,
    /// The sum of the times until a reply began.
    pub latency: Duration,
}

#[derive(Clone)]
pub struct Failure {
    pub at: Millis,
    pub id: String,
    pub user: Option<Arc<str>>,
    /// The service and the operation, or the path.
    pub subject: String,
    pub code: FailureCode,
    pub explanation: Explanation,
    /// Repeats share an entry, so that one broken layer does not hide the other failures.
    pub count: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FailureCode {
    Arcgate(Kind),
    ArcGis(u16),
    Http(u16),
}

impl Default for RouteActivity {
    fn default() -> Self {
        Self { minutes: [Minute::default(); MINUTES], current: 0, failures: VecDeque::new() }
    }
}

impl RouteActivity {
    fn advance_to(&mut self, minute: u64) {
        let passed = (minute.saturating_sub(self.current) as usize).min(MINUTES);
        if passed > 0 {
            self.minutes.rotate_left(passed);
            self.minutes[MINUTES - passed..].fill(Minute::default());
            self.current = minute;
        }
    }

    fn add_failure(&mut self, mut new: Failure) {
        let is_same = |old: &Failure| (&old.user, &old.subject, old.code) == (&new.user, &new.subject, new.code);
        if let Some(old) = self.failures.iter().position(is_same).and_then(|at| self.failures.remove(at)) {
            new.count = old.count.saturating_add(1);
        }
        self.failures.truncate(FAILURES_KEPT - 1);
        self.failures.push_front(new);
    }
}

impl Failure {
    fn of(log: &RequestLog) -> Self {
        let short = |text: &str| text[..text.floor_char_boundary(MAX_TEXT_LEN)].to_owned();
        let names = [&log.path, &log.service, &log.operation].map(String::as_str);
        let explanation = log.explanation.as_deref().map(|Explanation { message, details }| Explanation {
            message: short(message),
            details: details.iter().take(MAX_DETAILS).map(|detail| short(detail)).collect(),
        });
        Self {
            at: log.began_at,
            id: log.id().into(),
            user: log.user.clone(),
            subject: short(&names.into_iter().filter(|name| !name.is_empty()).collect::<Vec<_>>().join(" ")),
            code: match (log.error, log.arcgis_error) {
                (Some(kind), _) => FailureCode::Arcgate(kind),
                (None, Some(code)) => FailureCode::ArcGis(code),
                (None, None) => FailureCode::Http(log.status.map_or(0, |status| status.as_u16())),
            },
            explanation: explanation.unwrap_or_default(),
            count: 1,
        }
    }
}

impl Activity {
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// It costs nothing while nobody may see it.
    pub fn set_on(&self, is_on: bool) {
        self.is_on.store(is_on, Relaxed);
    }

    pub fn record(&self, log: &RequestLog, latency: Duration) {
        if !self.is_on() {
            return;
        }
        let (failure, minute) = (log.has_failed().then(|| Failure::of(log)), clock::monotonic() / MINUTE);
        let mut routes = lock(&self.routes);
        let route = routes.entry(log.route.clone()).or_default();
        route.advance_to(minute);
        let current = &mut route.minutes[MINUTES - 1];
        current.requests += 1;
        current.latency += latency;
        if let Some(failure) = failure {
            current.errors += 1;
            route.add_failure(failure);
        }
    }

    pub fn of_route(&self, name: Option<&str>) -> RouteActivity {
        let mut route = lock(&self.routes).get(&name.map(Arc::from)).map(|route| (**route).clone()).unwrap_or_default();
        route.advance_to(clock::monotonic() / MINUTE);
        route
    }

    pub fn forget_route(&self, name: &Arc<str>) {
        lock(&self.routes).remove(&Some(name.clone()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minute_moves_left_until_it_is_an_hour_old() {
        let mut route = RouteActivity::default();
        route.minutes[MINUTES - 1].requests = 7;
        route.advance_to(59);
        assert_eq!(route.minutes.iter().position(|minute| minute.requests == 7), Some(0));
        route.advance_to(1000);
        assert!(route.minutes.iter().all(|minute| minute.requests == 0));
    }
}
