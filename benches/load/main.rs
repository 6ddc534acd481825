//! Load benches of the real binary, on Linux and on loopback only.
//!
//! They report figures and fail on a wrong reply, but never on a slow one.

mod app;
mod browse;
mod certificates;
mod chart;
#[path = "../common/mod.rs"]
mod common;
mod compare;
mod contender;
mod distance;
mod footprint;
mod gate;
mod h2load;
mod link;
mod nginx;
mod peers;
mod people;
mod process;
mod report;
mod stalled;
#[path = "../../tests/support/mod.rs"]
mod support;
mod upstream;
mod wrk;

use anyhow::{Result, bail};
use clap::{Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

/// Load benches of arcgate. Results also go to target/bench/.
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench load --")]
struct Arguments {
    #[command(subcommand)]
    bench: Option<Bench>,
    /// Cargo passes this.
    #[arg(long = "bench", global = true, hide = true)]
    _from_cargo: bool,
}

#[derive(Subcommand)]
enum Bench {
    /// CPU beside nginx and HAProxy over TLS and HTTP/2, with an app's files. Needs those, h2load and taskset.
    Browse(browse::Options),
    /// Round trips for a first view and an edit, with ArcGIS 40 ms away. Needs nginx and taskset.
    Distance(distance::Options),
    /// CPU, rate, latency and memory beside nginx and HAProxy over plain HTTP/1.1. Needs those, wrk and taskset.
    Compare(compare::Options),
    /// Memory when idle, with many connections and with huge bodies; a crowd at one expiry.
    Footprint(footprint::Options),
    /// Memory under a cap, while thousands of clients read nothing of a large reply. Needs prlimit.
    Stalled(stalled::Options),
    /// For sizing: signed-in people pan maps and edit while their tokens expire.
    People(people::Options),
}

#[tokio::main]
async fn main() -> Result<()> {
    let Some(bench) = Arguments::parse().bench else {
        eprintln!("The load benches run only when named: cargo bench --bench load -- --help");
        return Ok(());
    };
    rlimit::increase_nofile_limit(1 << 16)?;
    let run = async {
        match bench {
            Bench::Browse(options) => browse::run(options).await,
            Bench::Distance(options) => distance::run(options).await,
            Bench::Compare(options) => compare::run(options).await,
            Bench::Footprint(options) => footprint::run(options).await,
            Bench::Stalled(options) => stalled::run(options).await,
            Bench::People(options) => people::run(options).await,
        }
    };
    // Dropping the run ends its processes and removes their folders.
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        outcome = run => outcome,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}
