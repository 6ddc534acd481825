//! The sizing test: signed-in people pan maps and edit while their tokens expire.
//!
//! In the first half, tokens end when the portal said they would, and arcgate refreshes ahead of
//! time. In the second, all end at once without notice, so requests are rejected and replayed.

use std::{
    collections::HashSet,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::{Args, value_parser};
use futures_util::{StreamExt, future::join_all, stream};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    certificates::Certificates,
    common,
    gate::{self, Setup},
    process::Server,
    report::{Figures, Samples},
    support::{Browser, COMMON_AUTHORITY, ECHO, Sim, sim::Stub, start_http2_sim},
};

const TILE: &str = "Imagery/MapServer/tile/16/24810/27305";
const QUERY: &str = "Parcels/FeatureServer/0/query";
/// A pan is four tiles, a query, and a call that shows whose token was used.
const REQUESTS_PER_PAN: u32 = 6;
/// So often, that last call is an edit.
const PANS_PER_EDIT: usize = 5;
/// Beyond this the machine cannot keep up with the rate, and queues would only grow.
const MOST_PANS_UNDER_WAY: usize = 500;

#[derive(Args)]
pub struct Options {
    #[arg(long, help = gate::BINARY_HELP)]
    binary: Option<PathBuf>,
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..=100_000))]
    users: u32,
    /// Requests a second, from all users together
    #[arg(long, default_value_t = 600, value_parser = value_parser!(u32).range(1..=1_000_000))]
    rate: u32,
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    token_lifetime: Duration,
    #[arg(long, default_value = "60s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// How long the portal takes to issue a token
    #[arg(long, default_value = "0s", value_parser = humantime::parse_duration)]
    portal_delay: Duration,
    #[arg(long, default_value_t = 1)]
    workers: usize,
    /// Use plain HTTP/1.1 on both sides, in place of TLS and HTTP/2
    #[arg(long)]
    no_tls: bool,
    /// Only show that it works, in a few seconds
    #[arg(long)]
    brief: bool,
}

struct Person {
    name: String,
    browser: Browser,
}

#[derive(Clone)]
struct Map {
    tile: Bytes,
    features: Bytes,
}

#[derive(Default)]
struct Tally {
    pans: usize,
    edits: usize,
    requests: usize,
    failures: usize,
    first_failure: Option<String>,
    /// How often a person came back to find their token dead.
    expiries_met: usize,
    usual_millis: Samples,
    replayed_millis: Samples,
}

/// Whether the pan met a dead token, and how long each of its requests took.
type Pan = (bool, Vec<Result<Duration>>);

struct Crowd<'a> {
    people: Vec<Arc<Person>>,
    map: Map,
    server: &'a Server,
    sim: &'a Sim,
    rate: u32,
    began: Instant,
    tally: Tally,
}

pub async fn run(mut options: Options) -> Result<()> {
    if options.brief {
        options.users = 10;
        options.rate = 120;
        options.token_lifetime = Duration::from_secs(6);
        options.duration = Duration::from_secs(14);
    }
    let (lifetime, half) = (options.token_lifetime, options.duration / 2);
    ensure!(lifetime >= Duration::from_secs(2), "--token-lifetime must be at least 2s");
    ensure!(!half.is_zero(), "--duration must be more than nothing");
    let sim = if options.no_tls { Sim::start(Default::default()).await? } else { start_http2_sim().await };
    let map = Map { tile: common::tile(20_000).into(), features: common::query_result(5000).into() };
    sim.stub(TILE, Stub::new("image/png", map.tile.clone()));
    sim.stub(QUERY, Stub::new("application/json", map.features.clone()));
    sim.switch(|switches| switches.token_lifetime = lifetime);
    let (binary, folder) = (gate::binary(options.binary)?, tempfile::tempdir()?);
    let Certificates { ca_file, identity_file } = Certificates::write(folder.path())?;
    let settings = format!("workers = {}\noutbound.ca_file = {ca_file:?}", options.workers);
    let setup = Setup { settings, identity_file: (!options.no_tls).then_some(identity_file), ..Default::default() };
    let server = gate::start(&binary, &sim, setup).await?;

    eprintln!("signing in {} people", options.users);
    let sign_in = async |number| {
        let name = format!("load{number}");
        let browser = gate::browser(&server).over_http2(&COMMON_AUTHORITY);
        Arc::new(Person { browser: browser.signed_in(&name).await, name })
    };
    let people = stream::iter(1..=options.users).map(sign_in).buffered(16).collect().await;
    sim.switch(|switches| switches.token_delay = options.portal_delay);
    let (began, tally) = (Instant::now(), Tally::default());
    let mut crowd = Crowd { people, map, server: &server, sim: &sim, rate: options.rate, began, tally };

    let (calls_at_start, cpu_at_start) = (sim.counts().token_calls, server.coarse_cpu()?);
    crowd.pan_for(half, false).await?;
    // From here on no token ends by itself, so that every token call belongs to a known expiry.
    sim.switch(|switches| switches.token_lifetime = options.duration + Duration::from_hours(1));
    sleep(options.portal_delay + Duration::from_millis(100)).await;
    let calls_at_half = sim.counts().token_calls;
    let expiries = half.div_duration_f64(lifetime).ceil() as u32;
    for _ in 0..expiries {
        sim.expire_tokens();
        crowd.pan_for(half / expiries, true).await?;
    }
    let (cpu, seconds) = ((server.coarse_cpu()? - cpu_at_start).as_secs_f64(), began.elapsed().as_secs_f64());

    let (tally, counts, writes) = (crowd.tally, sim.counts(), sim.applied_writes());
    let repeated_edits = writes.len() - writes.iter().collect::<HashSet<_>>().len();
    let lifetimes = f64::from(options.users) * half.div_duration_f64(lifetime);
    let mut figures = Figures::default();
    figures.count("requests", tally.requests);
    figures.add("rate achieved", tally.requests as f64 / seconds, "a second");
    figures.count("failures", tally.failures);
    figures.count("edits sent", tally.edits);
    figures.count("edits applied", writes.len());
    figures.add(
        "token calls per person and announced lifetime",
        (calls_at_half - calls_at_start) as f64 / lifetimes,
        "",
    );
    figures.count("unannounced expiries met", tally.expiries_met);
    let later_calls = (counts.token_calls - calls_at_half) as f64;
    figures.add("token calls per unannounced expiry", later_calls / tally.expiries_met as f64, "");
    figures.count("requests replayed", counts.rejections);
    for (kind, millis) in [("usual", &tally.usual_millis), ("at an expiry", &tally.replayed_millis)] {
        figures.add(format!("latency, {kind}: p50"), millis.median(), "ms");
        figures.add(format!("latency, {kind}: p99"), millis.quantile(0.99), "ms");
    }
    figures.add("a refresh and replay add, at p50", tally.replayed_millis.median() - tally.usual_millis.median(), "ms");
    figures.add("arcgate's CPU", cpu / seconds * 1e3, "millicores");
    figures.add("arcgate's CPU per request", cpu * 1e6 / tally.requests as f64, "µs");
    figures.add("arcgate's peak resident memory", server.peak_mb()?, "MB");
    let conditions = format!(
        "{} people, tokens of {lifetime:?}, {} on both sides, request log on, workers = {}; {}",
        options.users,
        if options.no_tls { "plain HTTP/1.1" } else { "TLS and HTTP/2" },
        options.workers,
        binary.display()
    );
    figures.publish("people", &conditions)?;
    ensure!(tally.failures == 0, "requests failed; the first: {}", tally.first_failure.unwrap_or_default());
    ensure!(repeated_edits == 0 && writes.len() == tally.edits, "not every edit was applied exactly once");
    Ok(())
}

impl Crowd<'_> {
    /// Starts pans by the clock, whether or not earlier ones have ended, and then waits for the last.
    async fn pan_for(&mut self, span: Duration, tokens_are_dead: bool) -> Result<()> {
        let pause = Duration::from_secs(REQUESTS_PER_PAN.into()) / self.rate;
        let (mut clock, mut under_way) = (tokio::time::interval(pause), JoinSet::new());
        let mut shown_at = Instant::now();
        for turn in 0..span.div_duration_f64(pause).ceil() as usize {
            clock.tick().await;
            let (number, map) = (self.tally.pans, self.map.clone());
            let person = self.people[number % self.people.len()].clone();
            // Counted in rounds of the crowd too, so that everyone comes to edit.
            let edit = (number + number / self.people.len()).is_multiple_of(PANS_PER_EDIT).then_some(number);
            let meets_expiry = tokens_are_dead && turn < self.people.len();
            under_way.spawn(async move { (meets_expiry, person.pan(&map, edit).await) });
            self.tally.pans += 1;
            self.tally.edits += usize::from(edit.is_some());
            while let Some(pan) = under_way.try_join_next() {
                self.tally.note(pan?);
            }
            ensure!(under_way.len() < MOST_PANS_UNDER_WAY, "this machine cannot keep up with --rate {}", self.rate);
            if shown_at.elapsed() >= Duration::from_secs(1) {
                shown_at = Instant::now();
                self.show_progress()?;
            }
        }
        under_way.join_all().await.into_iter().for_each(|pan| self.tally.note(pan));
        Ok(())
    }

    fn show_progress(&self) -> Result<()> {
        let (Tally { requests, failures, .. }, counts) = (&self.tally, self.sim.counts());
        eprintln!(
            "{:4} s: {requests} requests, {failures} failures, {} refreshes, {} replays, {:.0} MB",
            self.began.elapsed().as_secs(),
            counts.refreshes,
            counts.rejections,
            self.server.resident_mb()?
        );
        Ok(())
    }
}

impl Tally {
    fn note(&mut self, (met_expiry, outcomes): Pan) {
        self.expiries_met += usize::from(met_expiry);
        self.requests += outcomes.len();
        let millis = if met_expiry { &mut self.replayed_millis } else { &mut self.usual_millis };
        for outcome in outcomes {
            match outcome {
                Ok(took) => millis.push(took.as_secs_f64() * 1e3),
                Err(error) => {
                    self.failures += 1;
                    self.first_failure.get_or_insert(format!("{error:#}"));
                }
            }
        }
    }
}

impl Person {
    async fn pan(&self, map: &Map, edit: Option<usize>) -> Vec<Result<Duration>> {
        let get = |service| self.browser.get(&format!("/arcgis/rest/services/{service}"));
        let echo = match edit {
            Some(id) => self.browser.post(&format!("{ECHO}/applyEdits?id={id}"), "f=json&deletes=1"),
            None => self.browser.get(&format!("{ECHO}/query")),
        };
        let tiles = (2..REQUESTS_PER_PAN).map(|_| (get(TILE), Some(&map.tile)));
        let requests = tiles.chain([(get(QUERY), Some(&map.features)), (echo, None)]);
        let timed = requests.map(|(request, expected)| async move {
            let began = Instant::now();
            let reply = request.try_send().await?;
            let took = began.elapsed();
            let is_ours = || reply.text().contains(&format!(r#""user":"{}""#, self.name));
            let is_right = reply.status == 200 && expected.map_or_else(is_ours, |body| reply.body == body);
            ensure!(is_right, "{} got {} {:.300}", self.name, reply.status, reply.text());
            Ok(took)
        });
        join_all(timed.collect::<Vec<_>>()).await
    }
}
