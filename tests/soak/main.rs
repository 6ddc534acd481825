//! Three replicas on Redis under mixed load and every kind of fault, and then a look at the history.
//!
//! `SOAK_SECONDS=1800 SOAK_SEED=7 cargo test --test soak -- --nocapture`
//!
//! `SOAK_BINARY` names another build, such as a release. `TEST_UPSTREAM=http2` has the simulator speak HTTP/2.
//! The seed fixes the requests and the order of the faults, though not how they interleave.
//! It needs Linux, `prlimit`, `redis-server` and `redis-sentinel`.

#[expect(dead_code, reason = "shared with the replicas suite")]
#[path = "../replicas/fleet.rs"]
mod fleet;
#[path = "../support/redis.rs"]
mod redis_servers;
#[path = "../support/mod.rs"]
mod support;

mod dice;
mod faults;
mod history;
mod nuisance;
mod traffic;

use std::time::{Duration, Instant};

use self::{
    dice::Dice,
    faults::{Fault, Stage},
    fleet::Fleet,
    history::History,
    redis_servers::Sentinels,
    support::{Authority, LONG_SESSIONS, Launch},
    traffic::Traffic,
};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_promises_hold_through_every_fault() {
    let (seed, length) = (setting("SOAK_SEED", 1), Duration::from_secs(setting("SOAK_SECONDS", 60)));
    println!("seed {seed}, for {length:?}");

    // A copy, so that a build during a long run does not change what a restart starts.
    let folder = tempfile::TempDir::new().unwrap();
    let binary = folder.path().join("arcgate");
    std::fs::copy(std::env::var("SOAK_BINARY").unwrap_or(env!("CARGO_BIN_EXE_arcgate").into()), &binary).unwrap();
    let (authority, prelude) = (Authority::new(), format!("trap '' XFSZ; exec '{}' \"$@\"", binary.display()));
    let launch = |number| {
        let launch = Launch { prelude: Some(prelude.clone()), ..Launch::default() };
        if number == faults::SURVIVOR { launch.with_tls(&authority) } else { launch }
    };

    let redis = Sentinels::start("").await;
    let changes = format!("outbound.token_timeout = '5s'\n{LONG_SESSIONS}\n{}", nuisance::LIMITS);
    let fleet = Fleet::launch(&redis.url(), &changes, launch).await;
    // Tokens also run out by themselves, between the expiries that are forced.
    fleet.sim.switch(|switches| (switches.token_lifetime, switches.drop_seed) = (Duration::from_secs(10), seed));
    let traffic = Traffic::start(&fleet, &authority, Dice::new(seed)).await;
    let troublemaker = fleet.replicas[faults::SURVIVOR].browser().trusting(&authority).signed_in("editor").await;
    let troublemaker = [troublemaker.clone(), troublemaker.over_http2(&authority)];
    let mut stage = Stage { fleet, redis, traffic, troublemaker, dice: Dice::new(!seed) };

    let (began, mut faults, mut footprints) = (Instant::now(), Vec::new(), Vec::new());
    // The allocator keeps part of what a nuisance took, so memory is measured only after each has been met once.
    for fault in Fault::ALL.into_iter().filter(|fault| fault.is_nuisance()) {
        faults.push(stage.inflict(fault).await);
    }
    let mut deck = Vec::new();
    while began.elapsed() < length || footprints.len() < Fault::ALL.len() {
        if deck.is_empty() {
            deck.extend(Fault::ALL);
        }
        let fault = deck.swap_remove(stage.dice.below(deck.len()));
        faults.push(stage.inflict(fault).await);
        let survivor = &stage.fleet.replicas[faults::SURVIVOR];
        footprints.push((survivor.memory("VmRSS"), survivor.open_files() as u64));
        if let Some(surprise) = stage.traffic.first_wrong_reply() {
            panic!("after {:.0?} and {fault:?}: {surprise}", began.elapsed());
        }
    }

    let Stage { fleet, traffic, .. } = stage;
    let requests = traffic.finish().await;
    let history = History { requests, faults, footprints, applied: fleet.sim.applied_writes() };
    println!("{:.0?}\n{}{:?}", began.elapsed(), history.figures(), fleet.sim.counts());
    assert_eq!(fleet.sim.counts().http2_connections > 0, support::upstream_speaks_http2());
    let complaints = history.complaints();
    assert!(complaints.is_empty(), "{} complaints, first:\n{}", complaints.len(), {
        complaints[..complaints.len().min(30)].join("\n")
    });
}
