//! Reads and edits in the background, while a test does its harm.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::watch, task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;

use crate::{fleet::WHO, support::*};

/// The pause between two requests of a client, which sets the load's pace.
const THINKING: Duration = Duration::from_millis(15);
/// Bounds a test that hangs.
const MOST_EACH: usize = 10_000;

pub async fn user_at(browser: &Browser, route: &str) -> String {
    browser.get(&format!("{route}{WHO}")).await.expect(200).json()["user"].as_str().unwrap().into()
}

pub struct Load {
    stop: CancellationToken,
    report: Arc<watch::Sender<Report>>,
    clients: JoinSet<()>,
}

#[derive(Clone, Default)]
pub struct Report {
    /// By client.
    pub answered: Vec<usize>,
    pub edits: Vec<String>,
    pub failures: Vec<String>,
    /// Requests that took about as long as arcgate waits for Redis, or longer.
    pub slow: usize,
}

impl Load {
    /// `browsers` are all `user`'s.
    pub fn start(user: &'static str, browsers: &[Browser]) -> Self {
        let mut load = Self { stop: Default::default(), report: Default::default(), clients: JoinSet::new() };
        load.report.send_modify(|report| report.answered = vec![0; browsers.len()]);
        for (client, browser) in browsers.iter().cloned().enumerate() {
            let (stop, report) = (load.stop.clone(), load.report.clone());
            load.clients.spawn(async move {
                for turn in (0..MOST_EACH).take_while(|_| !stop.is_cancelled()) {
                    let edit = (turn % 2 == 1).then(|| format!("{client}-{turn}"));
                    let request = match &edit {
                        Some(id) => browser.post(&format!("{ECHO}/applyEdits?id={id}"), "f=json"),
                        None => browser.get(&format!("{ECHO}/query")),
                    };
                    let began = Instant::now();
                    let reply = request.try_send().await;
                    report.send_modify(|report| {
                        report.slow += usize::from(began.elapsed() > Duration::from_millis(900));
                        match reply {
                            Ok(reply) if reply.status == 200 && reply.json()["user"] == user => {
                                report.answered[client] += 1;
                                report.edits.extend(edit);
                            }
                            Ok(reply) => report.failures.push(format!("{} {}", reply.status, reply.text())),
                            Err(error) => report.failures.push(format!("{error:?}")),
                        }
                    });
                    tokio::time::sleep(THINKING).await;
                }
            });
        }
        load
    }

    /// Returns after some more good replies to each client, so that none still holds an untried token.
    pub async fn goes_on(&self) {
        let (mut report, before) = (self.report.subscribe(), self.report.borrow().answered.clone());
        let has_gone_on = |report: &Report| report.answered.iter().zip(&before).all(|(now, before)| *now >= before + 8);
        let went_on = timeout(MAX_WAIT, report.wait_for(has_gone_on)).await.is_ok();
        assert!(went_on, "{:?}", self.report.borrow().failures.last());
    }

    pub fn slow(&self) -> usize {
        self.report.borrow().slow
    }

    /// Checks that no request failed, and that each edit was applied once.
    pub async fn ends_well(self, sim: &Sim) {
        self.goes_on().await;
        self.stop.cancel();
        self.clients.join_all().await;
        let (mut report, mut applied) = (self.report.borrow().clone(), sim.applied_writes());
        assert!(report.failures.is_empty(), "{} failed, first: {}", report.failures.len(), report.failures[0]);
        report.edits.sort();
        applied.sort();
        assert_eq!(report.edits, applied);
    }
}
