//! A connection to a server, which must make progress in one direction or the other.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, tcp::OwnedReadHalf},
};

use crate::http::{progress_timer::ProgressTimer, write_batch::Writer};

pub struct UpstreamStream {
    reader: OwnedReadHalf,
    writer: Writer,
    timer: ProgressTimer,
    /// Under HTTP/2 each stream times its own wait for the server, so only writes are timed here.
    pub is_multiplexed: bool,
}

impl UpstreamStream {
    pub fn new(socket: TcpStream, max_wait: Duration) -> Self {
        let (reader, writer) = socket.into_split();
        let writer = Writer::new(writer, max_wait, Box::new(()));
        Self { reader, writer, timer: ProgressTimer::new(max_wait), is_multiplexed: false }
    }
}

impl AsyncRead for UpstreamStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let progress = Pin::new(&mut self.reader).poll_read(cx, buffer);
        if self.is_multiplexed { progress } else { self.timer.watch(cx, progress) }
    }
}

impl AsyncWrite for UpstreamStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match self.writer.poll_write(cx, slices) {
            progress if self.is_multiplexed => self.timer.watch(cx, progress),
            Poll::Ready(Ok(written)) => {
                // The wait for the reply starts now, whether or not the read is polled again.
                self.timer.start_waiting();
                Poll::Ready(Ok(written))
            }
            // A server may answer and hang up before it has read an upload. Failing the write would
            // lose that answer; the read side, which is ready by now, brings the answer or the end.
            Poll::Ready(Err(_)) | Poll::Pending => self.timer.watch(cx, Poll::Pending),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let progress = self.writer.poll_shutdown(cx);
        self.timer.watch(cx, progress)
    }
}
