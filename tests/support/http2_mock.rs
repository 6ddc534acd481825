//! A TLS server that answers each HTTP/2 request with whatever frames a test writes for it.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::task::AbortOnDropHandle;

use self::frames::*;
use super::{COMMON_AUTHORITY, http_reply, mock::read_request};

/// RFC 9113, sections 6 and 7.
pub mod frames {
    pub const DATA: u8 = 0;
    pub const HEADERS: u8 = 1;
    pub const RST_STREAM: u8 = 3;
    pub const SETTINGS: u8 = 4;
    pub const PING: u8 = 6;
    pub const GOAWAY: u8 = 7;
    pub const END_STREAM: u8 = 1;
    pub const ACK: u8 = 1;
    pub const END_HEADERS: u8 = 4;
    pub const NO_ERROR: u32 = 0;
    pub const INTERNAL_ERROR: u32 = 2;
    pub const REFUSED_STREAM: u32 = 7;
    pub const HTTP_1_1_REQUIRED: u32 = 13;

    pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
    }

    /// Status 200 and the start of a body.
    pub fn begun(stream: u32, body: &str) -> Vec<u8> {
        [frame(HEADERS, END_HEADERS, stream, b"\x88"), frame(DATA, 0, stream, body.as_bytes())].concat()
    }

    pub fn answer(stream: u32) -> Vec<u8> {
        [begun(stream, r#"{"over":"HTTP/2"}"#), frame(DATA, END_STREAM, stream, b"")].concat()
    }

    pub fn reset(stream: u32, code: u32) -> Vec<u8> {
        frame(RST_STREAM, 0, stream, &code.to_be_bytes())
    }

    pub fn go_away(last_stream: u32, code: u32) -> Vec<u8> {
        frame(GOAWAY, 0, 0, &[last_stream.to_be_bytes(), code.to_be_bytes()].concat())
    }
}

/// Takes a request's number, which starts at 0, and its stream.
type Script = dyn Fn(usize, u32) -> Vec<u8> + Send + Sync;

pub struct Http2Mock {
    pub origin: String,
    state: Arc<State>,
    _task: AbortOnDropHandle<()>,
}

struct State {
    script: Box<Script>,
    /// For each whole request over HTTP/2, the number of its connection.
    requests: Mutex<Vec<usize>>,
    connections: AtomicUsize,
    /// Connections with a lower number read nothing and write nothing.
    first_alive: AtomicUsize,
    pings: AtomicUsize,
    resets: AtomicUsize,
    closed: AtomicUsize,
}

impl Http2Mock {
    /// It hangs up after a GOAWAY. Over HTTP/1.1 it answers everything, and says so.
    pub async fn start(script: impl Fn(usize, u32) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = format!("https://{}", listener.local_addr().unwrap());
        let [connections, first_alive, pings, resets, closed] = Default::default();
        let state = Arc::new(State {
            script: Box::new(script),
            requests: Mutex::default(),
            connections,
            first_alive,
            pings,
            resets,
            closed,
        });
        let (shared, tls) = (state.clone(), TlsAcceptor::from(COMMON_AUTHORITY.server_config_with_http2()));
        let task = tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let (number, state, tls) = (shared.connections.fetch_add(1, SeqCst), shared.clone(), tls.clone());
                tokio::spawn(async move {
                    let _ = state.serve(tls.accept(socket).await?, number).await;
                    std::io::Result::Ok(state.closed.fetch_add(1, SeqCst))
                });
            }
        });
        Self { origin, state, _task: AbortOnDropHandle::new(task) }
    }

    pub fn requests(&self) -> Vec<usize> {
        self.state.requests.lock().unwrap().clone()
    }

    pub fn pings(&self) -> usize {
        self.state.pings.load(SeqCst)
    }

    pub fn resets(&self) -> usize {
        self.state.resets.load(SeqCst)
    }

    /// How many connections have ended.
    pub fn closed(&self) -> usize {
        self.state.closed.load(SeqCst)
    }

    /// As when a firewall forgets them.
    pub fn silence_open_connections(&self) {
        self.state.first_alive.store(self.state.connections.load(SeqCst), SeqCst);
    }
}

impl State {
    async fn serve(&self, mut socket: TlsStream<TcpStream>, connection: usize) -> std::io::Result<()> {
        if socket.get_ref().1.alpn_protocol() != Some(b"h2") {
            let mut socket = tokio::io::BufReader::new(socket);
            while read_request(&mut socket).await.is_some() {
                socket.write_all(&http_reply(200, &[], r#"{"over":"HTTP/1.1"}"#)).await?;
            }
            return Ok(());
        }
        socket.read_exact(&mut [0; 24]).await?;
        socket.write_all(&frame(SETTINGS, 0, 0, b"")).await?;
        loop {
            let mut head = [0; 5];
            socket.read_exact(&mut head).await?;
            let stream = socket.read_u32().await?;
            let mut payload = vec![0; u16::from_be_bytes([head[1], head[2]]).into()];
            socket.read_exact(&mut payload).await?;
            let reply = match (head[3], head[4] & 1) {
                _ if connection < self.first_alive.load(SeqCst) => continue,
                (SETTINGS, 0) => frame(SETTINGS, ACK, 0, b""),
                (PING, 0) => {
                    self.pings.fetch_add(1, SeqCst);
                    frame(PING, ACK, 0, &payload)
                }
                (RST_STREAM, _) => {
                    self.resets.fetch_add(1, SeqCst);
                    continue;
                }
                (HEADERS | DATA, END_STREAM) => {
                    let mut requests = self.requests.lock().unwrap();
                    requests.push(connection);
                    (self.script)(requests.len() - 1, stream)
                }
                _ => continue,
            };
            socket.write_all(&reply).await?;
            if reply.get(3) == Some(&GOAWAY) {
                socket.shutdown().await?;
                // Closing with unread bytes would reset the connection before the GOAWAY is read.
                return socket.read_to_end(&mut Vec::new()).await.map(drop);
            }
        }
    }
}
