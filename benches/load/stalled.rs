//! Memory while thousands of clients ask for something large and read none of it.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use bytes::Bytes;
use bytesize::ByteSize;
use clap::{Args, ValueEnum};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpSocket, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::{
    certificates::Certificates,
    common,
    gate::{self, Setup},
    process::Server,
    report::Figures,
    support::{COMMON_AUTHORITY, COUNT_PARKS, sim::Stub, start_http2_sim},
};

/// As many as arcgate allows on one connection.
const STREAMS: usize = 100;

#[derive(Args)]
pub struct Options {
    #[arg(long, help = gate::BINARY_HELP)]
    binary: Option<PathBuf>,
    #[arg(long, default_value_t = 5000)]
    readers: usize,
    /// How many different visitors they are [default: one, and then each their own]
    #[arg(long, value_delimiter = ',')]
    callers: Vec<usize>,
    /// The run fails if arcgate's resident memory goes beyond this
    #[arg(long, default_value = "512MiB")]
    cap: ByteSize,
    /// How long they stall
    #[arg(long, default_value = "8s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    only: Vec<Thing>,
    /// Only show that it works, with few readers
    #[arg(long)]
    brief: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Thing {
    /// 9 MiB, which is too long to keep, and gets client.js.
    Page,
    /// 7 MiB, kept in memory.
    Script,
    /// 1 MB, rewritten.
    Description,
    /// 64 MB, passed on.
    Download,
    /// The four in turn.
    Mixture,
}

impl Thing {
    fn path(self, reader: usize) -> &'static str {
        const LARGE: [&str; 4] = [
            "/page.html",
            "/app.js",
            "/arcgis/rest/services/Large/MapServer",
            "/arcgis/rest/services/Large/MapServer/0/query",
        ];
        LARGE[if self == Self::Mixture { reader % LARGE.len() } else { self as usize }]
    }
}

pub async fn run(mut options: Options) -> Result<()> {
    if options.brief {
        options = Options { readers: 100, callers: vec![10], only: vec![Thing::Mixture], ..options };
        options.duration = Duration::from_secs(1);
    }
    let (binary, mut figures) = (gate::binary(options.binary.clone())?, Figures::default());
    let callers = if options.callers.is_empty() { vec![1, options.readers] } else { options.callers.clone() };
    for &thing in if options.only.is_empty() { Thing::value_variants() } else { &options.only } {
        for (&callers, is_http2) in callers.iter().flat_map(|callers| [(callers, false), (callers, true)]) {
            let name = format!("{thing:?}, {}, {callers} callers", if is_http2 { "HTTP/2" } else { "HTTP/1.1" });
            let crowd = Crowd { options: &options, thing, callers, is_http2 };
            let (peak, is_newcomer_served) = crowd.measure(&binary).await.with_context(|| name.clone())?;
            eprintln!("{name}: {peak:.0} MB");
            anyhow::ensure!(peak * 1e6 <= options.cap.as_u64() as f64, "{name}: over {}", options.cap);
            figures.add(format!("{name}: peak resident"), peak, "MB");
            figures.count(format!("{name}: a newcomer's query is answered"), is_newcomer_served.into());
        }
    }
    figures.publish("stalled", &format!("{} readers of {}, under {}", options.readers, binary.display(), options.cap))
}

struct Crowd<'a> {
    options: &'a Options,
    thing: Thing,
    callers: usize,
    is_http2: bool,
}

impl Crowd<'_> {
    /// With the default limits, and TLS on both sides.
    async fn measure(&self, binary: &std::path::Path) -> Result<(f64, bool)> {
        let (sim, folder) = (start_http2_sim().await, tempfile::tempdir()?);
        let layer = common::layer(&sim.server_url());
        sim.stub("Large/MapServer", Stub::new("application/json", layer.repeat(1_000_000 / layer.len())));
        let download = Stub { repeat: 640, ..Stub::new("application/json", common::query_result(100_000)) };
        sim.stub("Large/MapServer/0/query", download);
        std::fs::write(folder.path().join("page.html"), format!("<html><body>{}", "<p>text</p>".repeat(860_000)))?;
        std::fs::write(folder.path().join("app.js"), vec![b' '; 7 << 20])?;
        let Certificates { ca_file, identity_file } = Certificates::write(folder.path())?;
        let settings = format!(
            "trusted_proxies = ['127.0.0.1']
            shutdown.timeout = '100ms'
            outbound.ca_file = {ca_file:?}
            frontend = {{ dir = {:?}, access = 'public' }}
            routes.gis = {{ access = 'public', credential = 'app' }}
            credentials.app = {{ kind = 'app', client_id = '{{client_id}}', client_secret = '{{client_secret}}' }}",
            folder.path()
        );
        let setup = Setup { settings, identity_file: Some(identity_file), ..Setup::default() };
        let server = gate::start(binary, &sim, setup).await?;

        let step = if self.is_http2 { STREAMS } else { 1 };
        let connections = stream::iter((0..self.options.readers).step_by(step)).map(|first| self.ask(&server, first));
        let _held: Vec<_> = connections.buffer_unordered(16).try_collect().await?;
        sleep(self.options.duration).await;
        let newcomer = gate::browser(&server).get(COUNT_PARKS).header("x-forwarded-for", "198.51.100.1").try_send();
        let reply = timeout(Duration::from_secs(5), newcomer).await;
        Ok((server.peak_mb()?, matches!(reply, Ok(Ok(reply)) if reply.status == 200)))
    }

    /// The requests of one connection, which lasts as long as the result.
    async fn ask(&self, server: &Server, first: usize) -> Result<JoinSet<()>> {
        let (mut socket, mut held) = (self.connect(server).await?, JoinSet::new());
        let address = |reader: usize| format!("2001:db8:{:x}::1", reader % self.callers);
        if !self.is_http2 {
            let (path, address) = (self.thing.path(first), address(first));
            socket
                .write_all(format!("GET {path} HTTP/1.1\r\nhost: a\r\nx-forwarded-for: {address}\r\n\r\n").as_bytes())
                .await?;
            held.spawn(async move { drop((std::future::pending::<()>().await, socket)) });
            return Ok(held);
        }
        let (mut client, connection) = h2::client::Builder::new().handshake::<_, Bytes>(socket).await?;
        let mut replies = Vec::new();
        for reader in first..self.options.readers.min(first + STREAMS) {
            let request = http::Request::get(format!("https://localhost{}", self.thing.path(reader)));
            replies.push(client.send_request(request.header("x-forwarded-for", address(reader)).body(())?, true)?);
        }
        held.spawn(async move { drop((connection.await, replies)) });
        Ok(held)
    }

    async fn connect(&self, server: &Server) -> Result<TlsStream<TcpStream>> {
        let (socket, mut tls) = (TcpSocket::new_v4()?, COMMON_AUTHORITY.client_config());
        socket.set_recv_buffer_size(4 << 10)?;
        tls.alpn_protocols.extend(self.is_http2.then(|| b"h2".into()));
        let socket = socket.connect(([127, 0, 0, 1], server.port).into()).await?;
        Ok(TlsConnector::from(Arc::new(tls)).connect("localhost".try_into()?, socket).await?)
    }
}
