//! A connection to a client, which may be silent while it waits for a reply but must take what it is sent.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, tcp::OwnedReadHalf},
    time::Instant,
};

use crate::{
    http::{budget::Reservation, progress_timer::ProgressTimer, write_batch::Writer},
    system::lock,
};

const QUIET: Duration = Duration::from_millis(250);
const MAX_LINGER: Duration = Duration::from_secs(5);

/// How long to read on after the last write. Bytes that reach a closed socket reset the connection,
/// and the client then loses whatever it had not yet read.
#[derive(Clone, Copy, PartialEq)]
pub enum Linger {
    /// Enough for a client that is still uploading to see why it was refused.
    UntilQuiet,
    /// An HTTP/2 client writes window updates for as long as it reads.
    UntilClosed,
}

/// Whether the socket is full, so that bytes wait in the layers above it.
#[derive(Default)]
pub struct Congestion {
    is_blocked: AtomicBool,
    blocked_writes: AtomicU64,
    /// Those of the replies whose bytes are waiting.
    charges: Mutex<Vec<Arc<Reservation>>>,
}

impl Congestion {
    pub fn hold_until_cleared(&self, charge: Arc<Reservation>) {
        if self.is_blocked.load(Relaxed) {
            lock(&self.charges).push(charge);
        }
    }

    pub fn blocked_writes(&self) -> u64 {
        self.blocked_writes.load(Relaxed)
    }
}

pub struct ClientStream {
    pub congestion: Arc<Congestion>,
    reader: OwnedReadHalf,
    writer: Writer,
    timer: ProgressTimer,
    pub linger: Linger,
    closing_since: Option<Instant>,
}

impl ClientStream {
    /// `guard` lives as long as the socket.
    pub fn new(socket: TcpStream, max_wait: Duration, guard: impl Send + Sync + 'static) -> Self {
        let (reader, writer) = socket.into_split();
        let writer = Writer::new(writer, max_wait, Box::new(guard));
        let (congestion, timer) = (Arc::default(), ProgressTimer::new(max_wait));
        Self { congestion, reader, writer, timer, linger: Linger::UntilQuiet, closing_since: None }
    }

    pub fn writer(&self) -> Writer {
        self.writer.clone()
    }

    fn poll_linger(&mut self, cx: &mut Context<'_>, since: Instant) -> Poll<()> {
        while self.linger == Linger::UntilClosed || since.elapsed() < MAX_LINGER {
            let mut bytes = [0; 8 << 10];
            let mut unread = ReadBuf::new(&mut bytes);
            let mut read = Pin::new(&mut self.reader).poll_read(cx, &mut unread);
            if self.linger == Linger::UntilQuiet {
                read = self.timer.watch(cx, read);
            }
            if ready!(read).is_err() || unread.filled().is_empty() {
                break;
            }
            self.writer.note_progress();
        }
        Poll::Ready(())
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.reader).poll_read(cx, buffer)
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let progress = self.writer.poll_write(cx, slices);
        if progress.is_pending() {
            self.congestion.is_blocked.store(true, Relaxed);
            self.congestion.blocked_writes.fetch_add(1, Relaxed);
        }
        self.timer.watch(cx, progress)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A layer flushes the one below only once it has written all that it holds.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.congestion.is_blocked.load(Relaxed) {
            self.congestion.is_blocked.store(false, Relaxed);
            lock(&self.congestion.charges).clear();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.closing_since.is_none() {
            let progress = self.writer.poll_shutdown(cx);
            ready!(self.timer.watch(cx, progress))?;
            self.timer = ProgressTimer::new(QUIET);
        }
        let since = *self.closing_since.get_or_insert_with(Instant::now);
        self.poll_linger(cx, since).map(Ok)
    }
}
