//! Memory at the extremes. Each measure gets a new process, so that none inherits another's heap.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use aws_lc_rs::digest;
use bytesize::ByteSize;
use clap::{Args, ValueEnum};
use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};

use crate::{
    common,
    gate::{self, Setup},
    process::Server,
    report::Figures,
    support::{Browser, ECHO, MAX_WAIT, Sim, sim::Stub},
};

/// Huge bodies repeat one block of about this size.
const BLOCK: usize = 100_000;
const LONGEST_TRANSFER: Duration = Duration::from_mins(20);

#[derive(Args)]
pub struct Options {
    #[arg(long, help = gate::BINARY_HELP)]
    binary: Option<PathBuf>,
    /// Idle connections
    #[arg(long, default_value_t = 10_000)]
    connections: usize,
    /// How long memory has to come back after they close
    #[arg(long, default_value = "15s", value_parser = humantime::parse_duration)]
    settle: Duration,
    /// Of the upload and the replies; a tenth of it is measured too
    #[arg(long, default_value = "2GB")]
    size: ByteSize,
    /// Requests under way when their token expires
    #[arg(long, default_value_t = 1000)]
    in_flight: usize,
    #[arg(long, default_value_t = 2)]
    workers: usize,
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    only: Vec<Part>,
    /// Only show that it works, with small sizes
    #[arg(long)]
    brief: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Idle,
    Upload,
    Reply,
    Rewritten,
    Expiry,
}

/// A new simulator, a new arcgate, and one person signed in.
struct Scene {
    sim: Sim,
    server: Server,
    browser: Browser,
}

pub async fn run(mut options: Options) -> Result<()> {
    if options.brief {
        options.connections = 200;
        options.in_flight = 50;
        options.size = ByteSize::mb(12);
        options.settle = Duration::from_millis(200);
    }
    let binary = gate::binary(options.binary.clone())?;
    let scene = async || -> Result<Scene> {
        let sim = Sim::start(Default::default()).await?;
        // The requests in flight are all one person's, who may take half of the connections.
        let settings = format!("workers = {}\noutbound.max_connections = {}", options.workers, 2 * options.in_flight);
        let server = gate::start(&binary, &sim, Setup { settings, ..Default::default() }).await?;
        Ok(Scene { browser: gate::browser(&server).signed_in("editor").await, sim, server })
    };
    let mut figures = Figures::default();
    for &part in if options.only.is_empty() { Part::value_variants() } else { &options.only } {
        match part {
            Part::Idle => scene().await?.idle(&options, &mut figures).await?,
            Part::Expiry => scene().await?.crowd_at_expiry(options.in_flight, &mut figures).await?,
            Part::Upload | Part::Reply | Part::Rewritten => {
                for size in [options.size.as_u64() / 10, options.size.as_u64()] {
                    scene().await?.transfer(part, (size as usize).div_ceil(BLOCK).max(1), &mut figures).await?;
                }
            }
        }
    }
    figures.publish("footprint", &format!("{} with {} workers", binary.display(), options.workers))
}

impl Scene {
    /// Sends a request's head on a connection of its own.
    async fn begin(&self, method: &str, operation: &str, more_headers: &str) -> Result<TcpStream> {
        let mut socket = TcpStream::connect(("127.0.0.1", self.server.port)).await?;
        let head = format!(
            "{method} {ECHO}/{operation} HTTP/1.1\r\nhost: 127.0.0.1\r\nsec-fetch-site: same-origin\r\n\
            cookie: {}\r\n{more_headers}\r\n",
            self.browser.cookies()
        );
        socket.write_all(head.as_bytes()).await?;
        Ok(socket)
    }

    async fn idle(&self, options: &Options, figures: &mut Figures) -> Result<()> {
        let count = options.connections;
        eprintln!("{count} idle connections");
        sleep(options.settle.min(Duration::from_secs(2))).await;
        let idle = self.server.resident_mb()?;
        let open = async |_| {
            let mut socket = self.begin("GET", "query", "").await?;
            timeout(MAX_WAIT, read_echo(&mut socket)).await??;
            anyhow::Ok(socket)
        };
        let sockets: Vec<_> = stream::iter(0..count).map(open).buffer_unordered(16).try_collect().await?;
        let held = self.server.resident_mb()?;
        ensure!(self.server.open_files()? >= count, "arcgate closed connections before all {count} were open");
        drop(sockets);
        sleep(options.settle).await;
        figures.add("idle: resident", idle, "MB");
        figures.add(format!("{count} idle connections: added"), held - idle, "MB");
        let after = format!("{:?} after they close: still added", options.settle);
        figures.add(after, self.server.resident_mb()? - idle, "MB");
        Ok(())
    }

    async fn transfer(&self, part: Part, blocks: usize, figures: &mut Figures) -> Result<()> {
        let kind = match part {
            Part::Upload => "replayed upload",
            Part::Rewritten => "rewritten reply",
            _ => "reply",
        };
        let name = format!("{} {kind}", ByteSize((blocks * BLOCK) as u64).display().si());
        eprintln!("{name}");
        let work = async {
            match part {
                Part::Upload => self.replayed_upload(blocks).await,
                Part::Rewritten => {
                    let layer = common::layer(&self.sim.server_url());
                    let sent = layer.repeat(BLOCK / layer.len());
                    let expected = sent.replace(&self.sim.server_url(), &format!("{}/arcgis", self.server.url()));
                    let blocks = (blocks * BLOCK).div_ceil(sent.len());
                    self.download("Huge/MapServer", sent.into(), expected.as_bytes(), blocks).await
                }
                _ => {
                    let block = common::query_result(BLOCK);
                    self.download("Huge/FeatureServer/0/query", block.clone(), &block, blocks).await
                }
            }
        };
        let began = Instant::now();
        let ((), cpu) = timeout(LONGEST_TRANSFER, self.server.cpu_during(work)).await??;
        figures.add(format!("{name}: peak resident"), self.server.peak_mb()?, "MB");
        figures.add(format!("{name}: time"), began.elapsed().as_secs_f64(), "s");
        figures.add(format!("{name}: arcgate's CPU"), cpu.as_secs_f64(), "s");
        Ok(())
    }

    async fn replayed_upload(&self, blocks: usize) -> Result<()> {
        self.sim.expire_tokens();
        let block = common::tile(BLOCK);
        let start = b"--edge\r\ncontent-disposition: form-data; name=\"file\"; filename=\"a.png\"\r\n\r\n";
        let pieces = [&start[..]].into_iter().chain(std::iter::repeat_n(&block[..], blocks));
        let pieces = pieces.chain([&b"\r\n--edge--\r\n"[..]]);
        let length: usize = pieces.clone().map(<[u8]>::len).sum();
        let headers = format!("content-type: multipart/form-data; boundary=edge\r\ncontent-length: {length}\r\n");
        let mut socket = self.begin("POST", "applyEdits", &headers).await?;
        let mut hash = digest::Context::new(&digest::SHA256);
        for piece in pieces {
            hash.update(piece);
            socket.write_all(piece).await?;
        }
        let sha256: String = hash.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        ensure!(read_echo(&mut socket).await?.contains(&sha256), "the upload arrived changed");
        let counts = self.sim.counts();
        ensure!((counts.rejections, counts.writes) == (1, 1), "not rejected once and applied once: {counts:?}");
        Ok(())
    }

    async fn download(&self, service: &str, sent: Vec<u8>, expected: &[u8], blocks: usize) -> Result<()> {
        self.sim.stub(service, Stub { repeat: blocks, ..Stub::new("application/json", sent) });
        // The browser's own client would give up after a minute.
        let tls = crate::support::Authority::new().client_config();
        let client = reqwest::Client::builder().no_proxy().tls_backend_preconfigured(tls).build()?;
        let request = client.get(format!("{}/arcgis/rest/services/{service}?f=json", self.server.url()));
        let mut reply = request.header("cookie", self.browser.cookies()).send().await?.error_for_status()?;
        let mut received = 0;
        while let Some(mut chunk) = reply.chunk().await? {
            while !chunk.is_empty() {
                let due = &expected[received % expected.len()..];
                let piece = chunk.split_to(due.len().min(chunk.len()));
                ensure!(due.starts_with(&piece), "the reply is wrong after byte {received}");
                received += piece.len();
            }
        }
        ensure!(received == expected.len() * blocks, "the reply ended after {received} bytes");
        Ok(())
    }

    async fn crowd_at_expiry(&self, count: usize, figures: &mut Figures) -> Result<()> {
        eprintln!("{count} requests at an expiry");
        let (before, hold) = (self.sim.counts(), self.sim.hold_service_calls());
        let mut sockets = Vec::new();
        for _ in 0..count {
            sockets.push(self.begin("GET", "query", "").await?);
        }
        self.sim.wait_for(|counts| counts.service_calls >= before.service_calls + count).await;
        self.sim.expire_tokens();
        drop(hold);
        let began = Instant::now();
        let replies = timeout(MAX_WAIT, join_all(sockets.iter_mut().map(read_echo))).await?;
        let failures: Vec<_> = replies.into_iter().filter_map(Result::err).collect();
        ensure!(failures.is_empty(), "{} of {count} requests failed, such as: {}", failures.len(), failures[0]);
        let name = format!("{count} requests at an expiry");
        figures.count(format!("{name}: token calls"), self.sim.counts().token_calls - before.token_calls);
        figures.count(format!("{name}: failures"), failures.len());
        figures.add(format!("{name}: all answered in"), began.elapsed().as_secs_f64(), "s");
        figures.add(format!("{name}: peak resident"), self.server.peak_mb()?, "MB");
        Ok(())
    }
}

/// Reads one reply of the simulator's echo service, and leaves the connection open.
async fn read_echo(socket: &mut TcpStream) -> Result<String> {
    let mut bytes = Vec::with_capacity(1024);
    while !bytes.ends_with(b"}") && !bytes.ends_with(b"\r\n0\r\n\r\n") && socket.read_buf(&mut bytes).await? > 0 {}
    let reply = String::from_utf8_lossy(&bytes);
    ensure!(reply.starts_with("HTTP/1.1 200") && reply.contains(r#""user":"editor""#), "wrong reply: {reply}");
    Ok(reply.into())
}
