//! The faults, one at a time. Each shows that it took effect, or the run fails.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::{
    dice::Dice,
    fleet::Fleet,
    nuisance,
    redis_servers::Sentinels,
    support::{Browser, days_left, eventually, sim},
    traffic::{PEOPLE, Traffic, name},
};

/// The replica that is never killed, so that a leak can show. It listens with TLS, and meets the nuisances.
pub const SURVIVOR: usize = 0;
const OUTAGE: Duration = Duration::from_secs(2);
/// How long errors may go on after their fault.
const RECOVERY: Duration = Duration::from_millis(1500);
/// Longer than a lease, so that other replicas meet a dead refresh token whose successor is not stored yet.
const HELD_UP: Duration = Duration::from_millis(4500);
/// After that, only good replies will do.
const CALM: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Expiry,
    PortalOutage,
    DroppedConnections,
    KilledReplica,
    KilledMaster,
    FrozenMaster,
    PlannedFailover,
    Exchanges,
    FailoverInExchanges,
    FreezeInExchanges,
    BlockedLog,
    SlowReaders,
    StalledUploads,
    GreedyPerson,
    FullDisk,
}

impl Fault {
    pub const ALL: [Self; 15] = [
        Self::Expiry,
        Self::PortalOutage,
        Self::DroppedConnections,
        Self::KilledReplica,
        Self::KilledMaster,
        Self::FrozenMaster,
        Self::PlannedFailover,
        Self::Exchanges,
        Self::FailoverInExchanges,
        Self::FreezeInExchanges,
        Self::BlockedLog,
        Self::SlowReaders,
        Self::StalledUploads,
        Self::GreedyPerson,
        Self::FullDisk,
    ];

    pub fn is_failover(self) -> bool {
        matches!(self, Self::KilledMaster | Self::FrozenMaster | Self::PlannedFailover | Self::FailoverInExchanges)
    }

    /// Whether everyone but its cause must be served without delay throughout.
    pub fn is_nuisance(self) -> bool {
        self >= Self::BlockedLog
    }
}

pub struct Inflicted {
    pub fault: Fault,
    pub during: Range<Instant>,
    /// Without the time to recover.
    pub ended: Instant,
    /// The replica that was killed or frozen. A frozen one wakes to close idle connections on which a request has come.
    pub victim: Option<usize>,
}

pub struct Stage {
    pub fleet: Fleet,
    pub redis: Sentinels,
    pub traffic: Traffic,
    /// Someone who is not among the traffic's people, over HTTP/1.1 and over HTTP/2.
    pub troublemaker: [Browser; 2],
    pub dice: Dice,
}

impl Stage {
    pub async fn inflict(&mut self, fault: Fault) -> Inflicted {
        if fault.is_failover() {
            self.redis.ready_for_failover().await;
        }
        let (began, mut victim) = (Instant::now(), None);
        let (survivor, person) = (&self.fleet.replicas[SURVIVOR], &self.troublemaker[self.dice.below(2)]);
        match fault {
            Fault::BlockedLog => nuisance::block_log(survivor, person).await,
            Fault::SlowReaders => nuisance::read_slowly(&self.fleet.sim, person).await,
            Fault::StalledUploads => nuisance::stall_uploads(survivor, person).await,
            Fault::GreedyPerson => nuisance::be_greedy(&self.fleet.sim, person).await,
            Fault::FullDisk => nuisance::fill_disk(survivor, person).await,
            Fault::Expiry => self.expiries().await,
            Fault::PortalOutage => self.portal_outage().await,
            Fault::DroppedConnections => self.drop_connections().await,
            Fault::KilledReplica => victim = Some(self.kill_replica().await),
            Fault::KilledMaster | Fault::FrozenMaster | Fault::PlannedFailover => self.fail_over(fault).await,
            Fault::Exchanges | Fault::FailoverInExchanges | Fault::FreezeInExchanges => {
                victim = self.exchanges(fault).await
            }
        }
        let ended = Instant::now();
        sleep(RECOVERY).await;
        let during = began..Instant::now();
        sleep(CALM).await;
        Inflicted { fault, during, ended, victim }
    }

    /// Between requests: a token that dies in the instant after its issue rightly gives a 502.
    async fn expire_tokens(&self) {
        let _pause = self.traffic.pause().await;
        self.fleet.sim.expire_tokens();
    }

    async fn expiries(&mut self) {
        self.replace_a_session().await;
        // No guess from the text of a page repeats a write, so that form of rejection would show.
        let forms: Vec<_> = sim::Rejection::ALL.into_iter().filter(|form| *form != sim::Rejection::HtmlPage).collect();
        for _ in 0..2 {
            let (before, rejection) = (self.fleet.sim.counts(), self.dice.pick(&forms));
            self.fleet.sim.switch(|switches| switches.rejection = rejection);
            self.expire_tokens().await;
            self.fleet.sim.wait_for(|counts| counts.rejections > before.rejections + PEOPLE).await;
        }
    }

    async fn replace_a_session(&mut self) {
        let (person, replica) = (self.dice.below(PEOPLE), self.dice.below(3));
        let browser = &self.traffic.pause().await[person][replica];
        assert!(browser.post("/_auth/logout", "").await.status < 400);
        browser.sign_in(&name(person)).await.expect(302);
    }

    async fn portal_outage(&mut self) {
        use sim::Fault::*;
        let fault = self.dice.pick(&[Down, Html, ErrorBody, Drop, Hang]);
        self.expire_tokens().await;
        self.fleet.sim.switch(|switches| switches.token_fault = fault);
        sleep(OUTAGE).await;
        self.fleet.sim.switch(|switches| switches.token_fault = None);
        // Calls that hang end only by their timeout.
        drop(self.traffic.pause().await);
    }

    async fn drop_connections(&mut self) {
        let before = self.fleet.sim.counts().writes;
        self.fleet.sim.switch(|switches| (switches.drop_rate, switches.drop_next_calls) = (0.5, 5));
        self.fleet.sim.wait_for(|counts| counts.writes > before + 30).await;
        self.fleet.sim.switch(|switches| switches.drop_rate = 0.0);
    }

    /// While it holds leases and has requests in flight.
    async fn kill_replica(&mut self) -> usize {
        let victim = SURVIVOR + 1 + self.dice.below(2);
        self.expire_tokens().await;
        let (gate, before) = (self.fleet.sim.hold_token_calls(), self.fleet.sim.counts().token_calls);
        self.fleet.sim.wait_for(|counts| counts.token_calls > before + 9).await;
        self.fleet.replicas[victim].kill().await;
        drop(gate);
        sleep(OUTAGE).await;
        self.fleet.start_again(victim).await;
        victim
    }

    /// With refresh tokens that work only once, so that a lost write would sign someone out. They are
    /// off for the other faults, as nothing can save one whose reply died with a replica.
    async fn fail_over(&mut self, fault: Fault) {
        self.expire_tokens().await;
        self.fleet.sim.switch(|switches| switches.rotate_refresh_token = true);
        self.replace_master(fault).await;
        self.expire_tokens().await;
        sleep(OUTAGE).await;
        self.fleet.sees_store(true).await;
        self.fleet.sim.switch(|switches| switches.rotate_refresh_token = false);
        self.redis.demote_old_master().await;
    }

    async fn replace_master(&mut self, fault: Fault) {
        match fault {
            Fault::KilledMaster => self.redis.master.kill().await,
            Fault::FrozenMaster => self.redis.master.freeze(),
            _ => self.redis.order_failover().await,
        }
        self.redis.promoted().await;
        match fault {
            Fault::KilledMaster => self.redis.standby.start_again().await,
            Fault::FrozenMaster => self.redis.standby.thaw(),
            _ => {}
        }
    }

    /// Half of the people get a session whose refresh token is due, and each must be exchanged exactly once.
    /// They are all done by the end, as nothing can save one whose reply dies with a replica in a later fault.
    /// Returns the replica that was frozen, if one was.
    async fn exchanges(&mut self, fault: Fault) -> Option<usize> {
        let (fleet, victim) = (&self.fleet, SURVIVOR + 1 + self.dice.below(2));
        let pause = self.traffic.pause().await;
        let chosen = (self.dice.below(2)..PEOPLE).step_by(2);
        let people: Vec<_> = chosen.map(|person| (pause[person][victim].clone(), name(person))).collect();
        fleet.sign_in_with_exchange_due(&people).await;
        let all_done = fleet.sim.counts().swaps + people.len();
        let delay = if fault == Fault::FailoverInExchanges { HELD_UP } else { Duration::from_millis(700) };
        fleet.sim.switch(|switches| switches.swap_reply_delay = delay);
        if fault == Fault::FreezeInExchanges {
            eventually("the start of every exchange", async || {
                join_all(people.iter().map(|(browser, _)| browser.get("/_auth/").into_future())).await;
                fleet.sim.counts().swaps >= all_done
            })
            .await;
            fleet.replicas[victim].signal("STOP");
        }
        drop(pause);
        if fault == Fault::FreezeInExchanges {
            sleep(HELD_UP).await;
            fleet.replicas[victim].signal("CONT");
        } else if fault == Fault::FailoverInExchanges {
            fleet.sim.wait_for(|counts| counts.swaps + people.len() / 2 >= all_done).await;
            let failover = self.dice.pick(&[Fault::KilledMaster, Fault::FrozenMaster, Fault::PlannedFailover]);
            self.replace_master(failover).await;
            sleep(OUTAGE).await;
            self.fleet.sees_store(true).await;
            self.redis.demote_old_master().await;
        }
        for (browser, _) in &people {
            eventually("the successor", async || days_left(browser).await == 14).await;
        }
        self.fleet.sim.switch(|switches| switches.swap_reply_delay = Duration::ZERO);
        assert_eq!(self.fleet.sim.counts().swaps, all_done);
        (fault == Fault::FreezeInExchanges).then_some(victim)
    }
}
