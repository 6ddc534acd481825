//! Sends a thread's short writes in one go, once every task that is ready has run.
//!
//! The kernel's send path pushes the proxy's own code out of the processor's caches, and wakes the peer.
//! A burst of requests pays for that once here, and a lone request does not wait.

use std::{
    cell::RefCell,
    io::{self, IoSlice},
    net::Shutdown,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use scopeguard::ScopeGuard;
use socket2::SockRef;
use tokio::{io::Interest, net::tcp::OwnedWriteHalf, time::timeout};

use super::progress_timer::TRIES;
use crate::system::lock;

/// Beyond this the copy costs more than waiting saves.
const MAX_QUEUED_LEN: usize = 32 << 10;
/// HTTP/2 writes frame by frame, and so much of that leaves together.
const MAX_UNSENT_LEN: usize = 64 << 10;
/// Bounds the copies that a thread holds, and how long the first of them waits.
const MAX_QUEUED_WRITES: usize = 64;

/// The sockets that the thread's next flush will serve. None once that has begun.
type WriteBatch = Mutex<Option<Vec<Arc<SharedSocket>>>>;

thread_local! {
    static CURRENT_BATCH: RefCell<Weak<WriteBatch>> = const { RefCell::new(Weak::new()) };
}

/// The writing half of a socket. What it has accepted leaves without a flush, as from the kernel's own buffer.
#[derive(Clone)]
pub struct Writer(Arc<SharedSocket>);

struct SharedSocket {
    socket: ScopeGuard<OwnedWriteHalf, fn(OwnedWriteHalf)>,
    /// Goes before anything else. A failed send leaves it here, so that the next write fails too.
    unsent: Mutex<Vec<u8>>,
    /// Whether it is in a batch, so that more may be added to `unsent`.
    is_queued: AtomicBool,
    /// Rises whenever the peer is seen to take something.
    progress: AtomicU64,
    max_wait: Duration,
    _guard: Guard,
}

/// Lives as long as the socket, through upgrades too.
type Guard = Box<dyn Send + Sync>;

impl Writer {
    /// `max_wait` is how long the last bytes wait for a peer that takes none.
    pub fn new(socket: OwnedWriteHalf, max_wait: Duration, guard: Guard) -> Self {
        let socket = scopeguard::guard(socket, close as _);
        Self(Arc::new(SharedSocket {
            socket,
            unsent: Mutex::default(),
            is_queued: false.into(),
            progress: 0.into(),
            max_wait,
            _guard: guard,
        }))
    }

    /// From now on the peer sees any end but a shutdown as an error, the death of this process too.
    pub fn reset_unless_shut_down(&self) {
        let _ = self.0.options().set_linger(Some(Duration::ZERO));
    }

    pub fn progress(&self) -> u64 {
        self.0.progress.load(Relaxed)
    }

    pub fn note_progress(&self) {
        self.0.progress.fetch_add(1, Relaxed);
    }

    pub fn poll_write(&self, cx: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let (shared, length) = (&self.0, slices.iter().map(|slice| slice.len()).sum());
        let mut unsent = lock(&shared.unsent);
        if length > MAX_QUEUED_LEN {
            return shared.poll_when_writable(cx, || shared.send(&mut unsent).and_then(|()| shared.write(slices)));
        }
        if !shared.is_queued.load(Relaxed) || unsent.len() + length > MAX_UNSENT_LEN {
            ready!(shared.poll_when_writable(cx, || shared.send(&mut unsent)))?;
        }
        // A second write is seldom the last.
        let room = if unsent.is_empty() { length } else { MAX_UNSENT_LEN - unsent.len() };
        unsent.reserve_exact(room);
        slices.iter().for_each(|slice| unsent.extend_from_slice(slice));
        drop(unsent);
        if !shared.is_queued.swap(true, Relaxed) {
            enqueue(shared.clone());
        }
        Poll::Ready(Ok(length))
    }

    pub fn poll_shutdown(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let shared = &self.0;
        ready!(shared.poll_when_writable(cx, || shared.send(&mut lock(&shared.unsent))))?;
        shared.options().set_linger(None)?;
        Poll::Ready(shared.options().shutdown(Shutdown::Write))
    }
}

/// Dropping the half shuts it down, which would reach the peer before a reset.
fn close(socket: OwnedWriteHalf) {
    if SockRef::from(socket.as_ref()).linger().is_ok_and(|linger| linger.is_some()) {
        socket.forget();
    }
}

fn is_full<T>(sent: &io::Result<T>) -> bool {
    sent.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}

impl SharedSocket {
    fn options(&self) -> SockRef<'_> {
        SockRef::from((*self.socket).as_ref())
    }

    /// Also tries a socket that is not announced as writable, since it may have some room; see [`TRIES`].
    fn write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let (send, mut has_tried) = (|| self.options().send_vectored(slices), false);
        let sent = self.socket.as_ref().try_io(Interest::WRITABLE, || {
            has_tried = true;
            send()
        });
        let sent = if has_tried { sent } else { send() };
        sent.inspect(|_| _ = self.progress.fetch_add(1, Relaxed))
    }

    fn send(&self, unsent: &mut Vec<u8>) -> io::Result<()> {
        while !unsent.is_empty() {
            let sent = self.write(&[IoSlice::new(unsent)])?;
            *unsent = unsent[sent..].into();
        }
        Ok(())
    }

    fn poll_when_writable<T>(
        &self,
        cx: &mut Context<'_>,
        mut send: impl FnMut() -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            let sent = send();
            if !is_full(&sent) {
                return Poll::Ready(sent);
            }
            ready!(self.socket.as_ref().poll_write_ready(cx))?;
        }
    }

    fn has_unsent_bytes(&self) -> bool {
        is_full(&self.send(&mut lock(&self.unsent)))
    }

    async fn send_when_writable(self: Arc<Self>) {
        let mut failed_tries = 0;
        while failed_tries < TRIES {
            let progress = self.progress.load(Relaxed);
            let has_waited = !matches!(timeout(self.max_wait / TRIES, self.socket.writable()).await, Ok(Ok(())));
            if !self.has_unsent_bytes() {
                return;
            }
            failed_tries =
                if self.progress.load(Relaxed) == progress { failed_tries + u32::from(has_waited) } else { 0 };
        }
        // The writer believes these bytes sent, and its reader is how it learns better.
        let _ = self.options().shutdown(Shutdown::Both);
    }
}

fn enqueue(shared: Arc<SharedSocket>) {
    CURRENT_BATCH.with_borrow_mut(|current| {
        if let Some(batch) = current.upgrade()
            && let Some(sockets) = &mut *lock(&batch)
        {
            sockets.push(shared);
            if sockets.len() == MAX_QUEUED_WRITES {
                flush(std::mem::take(sockets));
            }
            return;
        }
        let batch = Arc::new(Mutex::new(Some(vec![shared])));
        *current = Arc::downgrade(&batch);
        // A new task goes to the back of the queue.
        tokio::spawn(async move { lock(&batch).take().map(flush) });
    });
}

fn flush(sockets: Vec<Arc<SharedSocket>>) {
    for shared in sockets {
        shared.is_queued.store(false, Relaxed);
        if shared.has_unsent_bytes() {
            tokio::spawn(shared.send_when_writable());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_util::FutureExt;
    use tokio::{
        io::AsyncReadExt,
        net::{TcpListener, TcpStream},
    };

    use super::*;

    async fn connected() -> (Writer, TcpStream) {
        connected_with(Duration::from_mins(1)).await
    }

    async fn connected_with(max_wait: Duration) -> (Writer, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (Writer::new(socket.into_split().1, max_wait, Box::new(())), listener.accept().await.unwrap().0)
    }

    fn write(writer: &Writer, bytes: &[u8]) -> impl Future<Output = io::Result<usize>> {
        poll_fn(|cx| writer.poll_write(cx, &[IoSlice::new(bytes)]))
    }

    async fn everything(mut peer: TcpStream) -> Vec<u8> {
        let mut received = Vec::new();
        peer.read_to_end(&mut received).await.map(|_| received).unwrap()
    }

    #[tokio::test]
    async fn short_and_long_writes_arrive_in_order() {
        let ((writer, peer), mut sent) = (connected().await, Vec::<u8>::new());
        let received = tokio::spawn(everything(peer));
        for (number, length) in [1, MAX_QUEUED_LEN, 7, 7, MAX_QUEUED_LEN + 1].repeat(200).into_iter().enumerate() {
            let bytes = vec![number as u8; length];
            sent.extend(&bytes[..write(&writer, &bytes).await.unwrap()]);
        }
        sent.extend(&b"end"[..write(&writer, b"end").await.unwrap()]);
        poll_fn(|cx| writer.poll_shutdown(cx)).await.unwrap();
        assert!(received.await.unwrap() == sent);
    }

    #[tokio::test]
    async fn what_a_full_socket_left_waiting_arrives_after_its_writer_is_gone() {
        let ((writer, peer), mut sent) = (connected().await, 0);
        while let Some(written) = write(&writer, &[7; MAX_QUEUED_LEN]).now_or_never() {
            sent += written.unwrap();
            tokio::task::yield_now().await;
        }
        drop(writer);
        assert_eq!(everything(peer).await.len(), sent);
    }

    #[tokio::test]
    async fn a_peer_that_takes_nothing_for_too_long_finds_the_connection_closed() {
        let (writer, peer) = connected_with(Duration::ZERO).await;
        while let Some(Ok(_)) = write(&writer, &[7; MAX_QUEUED_LEN]).now_or_never() {
            tokio::task::yield_now().await;
        }
        // The task that waited for the peer has given up.
        while Arc::strong_count(&writer.0) > 1 {
            tokio::task::yield_now().await;
        }
        timeout(Duration::from_secs(20), everything(peer)).await.unwrap();
    }

    #[tokio::test]
    async fn a_burst_beyond_one_batch_is_delivered_whole() {
        let pairs = futures_util::future::join_all((0..2 * MAX_QUEUED_WRITES + 1).map(|_| connected())).await;
        for (writer, _) in &pairs {
            write(writer, b"!").await.unwrap();
        }
        for (_writer, mut peer) in pairs {
            assert_eq!(peer.read_u8().await.unwrap(), b'!');
        }
    }
}
