//! What happened, and whether the promises allow it.

use std::{
    collections::BTreeMap,
    ops::Range,
    time::{Duration, Instant},
};

use crate::{
    faults::{Fault, Inflicted, SURVIVOR},
    nuisance,
};

/// The allocator keeps what a burst of uploads needed.
const MEMORY_SLACK: u64 = 16 << 20;
/// Idle connections come and go.
const DESCRIPTOR_SLACK: u64 = 30;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Read,
    Edit,
    Upload(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    /// With this person's token, for this request, and with its body whole.
    Answered,
    /// A 502 or 503 of arcgate's own, by its code.
    Problem(String),
    NoReply,
    /// What no fault excuses.
    Wrong(String),
}

#[derive(Debug)]
pub struct Request {
    pub id: usize,
    pub action: Action,
    pub replica: usize,
    pub during: Range<Instant>,
    pub outcome: Outcome,
}

pub struct History {
    pub requests: Vec<Request>,
    pub faults: Vec<Inflicted>,
    /// The surviving replica's resident bytes and descriptors, after each fault.
    pub footprints: Vec<(u64, u64)>,
    /// The id of every write that ArcGIS applied.
    pub applied: Vec<String>,
}

fn tally<T: Ord>(items: impl Iterator<Item = T>) -> BTreeMap<T, usize> {
    let mut counts = BTreeMap::new();
    items.for_each(|item| *counts.entry(item).or_default() += 1);
    counts
}

fn explains(inflicted: &Inflicted, request: &Request) -> bool {
    let overlaps = request.during.start < inflicted.during.end && inflicted.during.start < request.during.end;
    overlaps
        && match (&request.outcome, inflicted.fault) {
            (Outcome::NoReply, _) => inflicted.victim == Some(request.replica),
            (Outcome::Problem(code), Fault::PortalOutage) => code == "PORTAL_UNAVAILABLE",
            (Outcome::Problem(code), Fault::FullDisk) => {
                code == "NO_ROOM" && matches!(request.action, Action::Upload(length) if length >= 1 << 20)
            }
            (Outcome::Problem(code), Fault::DroppedConnections) => {
                code == if request.action == Action::Read { "UPSTREAM_BROKEN" } else { "OUTCOME_UNKNOWN" }
            }
            (Outcome::Problem(code), fault) if fault.is_failover() || fault == Fault::FreezeInExchanges => {
                code == "STORE_UNAVAILABLE"
            }
            _ => false,
        }
}

impl History {
    pub fn complaints(&self) -> Vec<String> {
        [
            self.miscounted_writes(),
            self.unexplained_errors(),
            self.faults_without_effect(),
            self.stalls(),
            self.growth(),
        ]
        .concat()
    }

    fn errors(&self) -> impl Iterator<Item = &Request> {
        self.requests.iter().filter(|request| request.outcome != Outcome::Answered)
    }

    fn cause(&self, request: &Request) -> Option<Fault> {
        self.faults.iter().find(|inflicted| explains(inflicted, request)).map(|inflicted| inflicted.fault)
    }

    fn miscounted_writes(&self) -> Vec<String> {
        let applied = tally(self.applied.iter().map(|id| id.parse::<usize>().unwrap()));
        let complain = |request: &Request| {
            let times = applied.get(&request.id).copied().unwrap_or(0);
            let allowed = match &request.outcome {
                _ if request.action == Action::Read => 0..=0,
                Outcome::Answered => 1..=1,
                Outcome::Problem(code) if code != "OUTCOME_UNKNOWN" => 0..=0,
                _ => 0..=1,
            };
            (!allowed.contains(&times)).then(|| format!("applied {times} times: {request:?}"))
        };
        self.requests.iter().filter_map(complain).collect()
    }

    fn unexplained_errors(&self) -> Vec<String> {
        let complain = |request: &Request| {
            let latest = self.faults.iter().rfind(|inflicted| inflicted.during.start < request.during.end);
            let latest = latest.map(|inflicted| (inflicted.fault, request.during.end - inflicted.during.start));
            format!("no fault explains {request:?}; the latest was {latest:.1?} before")
        };
        self.errors().filter(|request| self.cause(request).is_none()).map(complain).collect()
    }

    /// The others prove themselves as they are inflicted: by rejections, by exchanges, or by a new master.
    fn faults_without_effect(&self) -> Vec<String> {
        let felt = tally(self.errors().filter_map(|request| self.cause(request)));
        let visible = [Fault::PortalOutage, Fault::DroppedConnections, Fault::KilledReplica];
        visible.iter().filter(|fault| !felt.contains_key(fault)).map(|fault| format!("nobody felt {fault:?}")).collect()
    }

    /// Requests that a nuisance only held up would succeed after it, so some must begin and end within it.
    fn stalls(&self) -> Vec<String> {
        let is_served = |inflicted: &Inflicted| {
            let at_its_worst = inflicted.ended - nuisance::LASTS..inflicted.ended;
            let is_within = |request: &&Request| {
                at_its_worst.contains(&request.during.start) && request.during.end < inflicted.ended
            };
            self.requests
                .iter()
                .filter(is_within)
                .any(|request| request.replica == SURVIVOR && request.outcome == Outcome::Answered)
        };
        let stalled = self.faults.iter().filter(|inflicted| inflicted.fault.is_nuisance() && !is_served(inflicted));
        stalled.map(|inflicted| format!("nobody was served during {:?}", inflicted.fault)).collect()
    }

    /// The least of each quarter of the run. A burst raises a few samples, and a leak raises them all.
    fn quarters(&self, measure: fn(&(u64, u64)) -> u64) -> [u64; 4] {
        let length = self.footprints.len();
        let quarter = |number: usize| &self.footprints[number * length / 4..(number + 1) * length / 4];
        [0, 1, 2, 3].map(|number| quarter(number).iter().map(measure).min().unwrap())
    }

    fn least_by_round(&self) -> Vec<u64> {
        let least = |round: &[(u64, u64)]| round.iter().map(|(bytes, _)| bytes >> 20).min();
        self.footprints.chunks_exact(Fault::ALL.len()).filter_map(least).collect()
    }

    fn growth(&self) -> Vec<String> {
        let measures = [
            ("memory", self.quarters(|(bytes, _)| *bytes), MEMORY_SLACK),
            ("descriptors", self.quarters(|(_, descriptors)| *descriptors), DESCRIPTOR_SLACK),
        ];
        // Against the first half, in which caches and pools fill.
        let grown = measures.iter().filter(|(_, [first, second, _, last], slack)| *last > first.max(second) + slack);
        grown.map(|(name, quarters, _)| format!("{name} grew: {quarters:?}")).collect()
    }

    pub fn figures(&self) -> String {
        let answered = || self.requests.iter().filter(|request| request.outcome == Outcome::Answered);
        let actions = tally(answered().map(|request| match request.action {
            Action::Read => "reads",
            Action::Edit => "edits",
            Action::Upload(_) => "uploads",
        }));
        let mut waits: Vec<Duration> = answered().map(|request| request.during.end - request.during.start).collect();
        waits.sort_unstable();
        let waits = [50, 99, 100].map(|percent| waits[(waits.len() - 1) * percent / 100]);
        [
            format!("requests: {}, answered: {actions:?}", self.requests.len()),
            format!("median, 99th percentile and longest wait: {waits:.1?}"),
            format!("writes applied: {}", self.applied.len()),
            format!("faults: {:?}", tally(self.faults.iter().map(|inflicted| inflicted.fault))),
            format!("errors: {:?}", tally(self.errors().map(|request| (self.cause(request), &request.outcome)))),
            format!("least resident KiB by quarter: {:?}", self.quarters(|(bytes, _)| bytes >> 10)),
            format!("least resident MiB in each round of faults: {:?}", self.least_by_round()),
            format!("least descriptors by quarter: {:?}\n", self.quarters(|(_, descriptors)| *descriptors)),
        ]
        .join("\n")
    }
}
