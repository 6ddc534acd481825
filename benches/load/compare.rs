//! arcgate beside nginx and HAProxy, in interleaved rounds.
//!
//! The proxy under load has one core; wrk and the upstream share another. That one may set the peak
//! rate, so CPU per request is the figure to compare.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use serde::Serialize;
use serde_json::json;

use crate::{
    contender::{Arena, Contender, Http2, Kind, order},
    gate,
    report::{self, Samples},
    upstream::Load,
    wrk,
};

#[derive(Args)]
pub struct Options {
    #[arg(long, help = gate::BINARY_HELP, long_help = format!("{}. Repeat it to compare builds.", gate::BINARY_HELP))]
    binary: Vec<PathBuf>,
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=100))]
    rounds: u64,
    /// The length of one proxy's turn in a round
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    loads: Vec<Load>,
    /// Variants of arcgate run only on the first of the loads [default: all]
    #[arg(long, value_delimiter = ',')]
    proxies: Vec<Kind>,
    /// How many many-sessions has
    #[arg(long, default_value_t = 100_000)]
    sessions: usize,
    /// Have the upstream offer HTTP/2
    #[arg(long)]
    http2_upstream: bool,
    /// Skip the rounds at a fixed rate
    #[arg(long)]
    no_latency: bool,
    /// Measure nothing: print pids and wrk commands, and keep all running for so many seconds
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(1..=3600))]
    hold: Option<u64>,
    /// Only show that it works: one short round, by default of three proxies on one load
    #[arg(long)]
    brief: bool,
}

/// One contender on one load, with a sample from each round.
#[derive(Default, Serialize)]
struct Row {
    load: &'static str,
    proxy: String,
    is_peer: bool,
    cpu_micros: Samples,
    /// Over the baseline's CPU in the same round.
    cpu_ratio: Samples,
    baseline: Option<String>,
    peak_rate: Samples,
    peak_mb: Samples,
    asked_rate: Option<f64>,
    achieved_rate: Samples,
    p50_millis: Samples,
    p99_millis: Samples,
}

impl Options {
    fn with_defaults(mut self) -> Self {
        if self.brief {
            self.rounds = 1;
            self.seconds = 3;
            self.sessions = self.sessions.min(500);
        }
        if self.loads.is_empty() {
            self.loads = if self.brief { vec![Load::Small] } else { Load::value_variants().into() };
        }
        if self.proxies.is_empty() {
            self.proxies = Kind::value_variants().into();
            self.proxies.retain(|kind| !(self.brief && kind.is_variant()));
        }
        self
    }
}

pub async fn run(options: Options) -> Result<()> {
    let options = options.with_defaults();
    ensure!(options.sessions > 0, "--sessions must be at least 1");
    let http2 = if options.http2_upstream { Http2::Upstream } else { Http2::Neither };
    let arena = Arena::new(gate::binaries(&options.binary)?, options.sessions, http2).await?;
    let (contenders, cipher) = arena.start(&options.proxies).await?;
    for contender in &contenders {
        contender.touch_sessions().await?;
    }
    if let Some(seconds) = options.hold {
        hold(&arena, &contenders, &options, seconds).await;
        return Ok(());
    }

    let mut rows = Vec::new();
    for (place, &load) in options.loads.iter().enumerate() {
        let field: Vec<_> = contenders.iter().filter(|contender| place == 0 || !contender.kind.is_variant()).collect();
        rows.extend(measure(load, &field, &options).await?);
    }
    let conditions = format!(
        "Median (least–most) of {} rounds of {} s; {} connections; TLS 1.3 upstream with {cipher}; \
        proxy on core {}, wrk and upstream on core {} of {}. Binaries: {:?}.",
        options.rounds,
        options.seconds,
        wrk::CONNECTIONS,
        arena.proxy_core,
        arena.load_core,
        report::processor(),
        arena.binaries,
    );
    let json = json!({ "conditions": conditions, "rows": rows });
    report::publish("compare", &format!("{}\n{conditions}\n", table(&rows)), &json)
}

async fn hold(arena: &Arena, contenders: &[Contender], options: &Options, seconds: u64) {
    println!("# upstream: pid {}", arena.upstream.server.pid());
    for contender in contenders {
        for &load in &options.loads {
            println!("# {}: pid {}, {}", contender.name, contender.server.pid(), load.title());
            println!("{}", contender.wrk(load, options.seconds).for_shell());
        }
    }
    println!("# holding for {seconds} s");
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

async fn measure(load: Load, field: &[&Contender], options: &Options) -> Result<Vec<Row>> {
    let body = load.body();
    let mut rows = Vec::new();
    for contender in field {
        contender.warm_up(load, &body, options.brief).await?;
        let (proxy, is_peer) = (contender.name.clone(), contender.kind.is_peer());
        rows.push(Row { load: load.title(), proxy, is_peer, ..Default::default() });
    }

    let places = field.len();
    let turns = || (0..options.rounds as usize).flat_map(|round| order(round, places));
    let mut sent = vec![0; places];
    for at in turns() {
        let run = wrk::Run { first_session: sent[at], ..field[at].wrk(load, options.seconds) };
        let (round, row) = (field[at].round(load, &body, run).await?, &mut rows[at]);
        let cpu_micros = round.cpu.as_secs_f64() * 1e6 / round.totals.requests as f64;
        eprintln!("{}, {}: {cpu_micros:.1} µs, {:.0}/s", row.load, row.proxy, round.totals.rate());
        sent[at] += round.totals.requests;
        row.cpu_micros.push(cpu_micros);
        row.peak_rate.push(round.totals.rate());
        row.peak_mb.push(round.peak_mb);
    }
    relate_to_baselines(field, &mut rows);

    if !options.no_latency {
        let has_peers = rows.iter().any(|row| row.is_peer);
        let peaks = rows.iter().filter(|row| row.is_peer || !has_peers).map(|row| row.peak_rate.median());
        let rate = Some((peaks.fold(f64::INFINITY, f64::min) / 2.0).ceil());
        for at in turns().filter(|&at| !field[at].kind.is_variant()) {
            let run = wrk::Run { rate, ..field[at].wrk(load, options.seconds) };
            let (totals, row) = (field[at].round(load, &body, run).await?.totals, &mut rows[at]);
            eprintln!("{}, {}: p99 {} µs at {:.0}/s", row.load, row.proxy, totals.p99_micros, totals.rate());
            row.asked_rate = rate;
            row.achieved_rate.push(totals.rate());
            row.p50_millis.push(totals.p50_micros / 1e3);
            row.p99_millis.push(totals.p99_micros / 1e3);
        }
    }
    Ok(rows)
}

fn relate_to_baselines(field: &[&Contender], rows: &mut [Row]) {
    for (at, contender) in field.iter().enumerate() {
        let is_baseline = |other: &Contender| {
            contender.kind.baselines().contains(&other.kind) && (other.kind.is_peer() || other.build == contender.build)
        };
        let cpu = |at: &usize| rows[*at].cpu_micros.median();
        let best = (0..field.len()).filter(|&other| is_baseline(field[other])).min_by(|a, b| cpu(a).total_cmp(&cpu(b)));
        // Without peers, later builds are held against the first.
        let first_build = || field.iter().position(|other| other.kind == contender.kind).filter(|&first| first != at);
        if let Some(baseline) = best.or_else(first_build) {
            rows[at].cpu_ratio = rows[at].cpu_micros.over(&rows[baseline].cpu_micros);
            rows[at].baseline = Some(rows[baseline].proxy.clone());
        }
    }
}

fn table(rows: &[Row]) -> String {
    let cells = |row: &Row| {
        [
            row.load.into(),
            row.proxy.clone(),
            row.cpu_micros.show(1),
            row.cpu_ratio.show(2),
            row.baseline.clone().unwrap_or_default(),
            row.peak_rate.show(0),
            row.asked_rate.map(|asked| format!("{:.0} of {asked}", row.achieved_rate.median())).unwrap_or_default(),
            row.p50_millis.show(2),
            row.p99_millis.show(2),
            row.peak_mb.show(1),
        ]
    };
    report::table(
        [
            "load",
            "proxy",
            "CPU µs/request",
            "ratio",
            "over",
            "peak req/s",
            "paced req/s",
            "p50 ms",
            "p99 ms",
            "peak MB",
        ],
        rows.iter().map(cells),
    )
}
