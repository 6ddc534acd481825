//! Takes malformed headers out of a reply's head before hyper reads it, since browsers accept such replies.
//!
//! hyper's own lenient modes would also pass over a malformed `Content-Length`, and so guess where the
//! reply ends. Here such a header stays in, and hyper refuses the reply.

use std::{
    borrow::Cow,
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Bounds a reply's head, and the memory of a reply in flight.
pub const READ_BUFFER: usize = 128 << 10;
/// Without one of these, the body would be misread.
const FRAMING_HEADERS: [&str; 3] = ["content-length", "transfer-encoding", "content-encoding"];

pub struct LenientHead<S> {
    socket: S,
    /// Set by whoever sends a request.
    expects_head: Arc<AtomicBool>,
    /// The start of a head that came in pieces.
    partial: Vec<u8>,
    cleaned: Bytes,
}

fn is_well_formed(line: &[u8]) -> bool {
    let is_in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'-' || b"!#$%&'*+.^_`|~".contains(byte);
    let name_length = line.iter().take_while(is_in_name).count();
    name_length > 0 && line.get(name_length) == Some(&b':')
}

fn concerns_framing(field: &[u8]) -> bool {
    let text = String::from_utf8_lossy(field)
        .to_lowercase()
        .replace(|letter: char| letter != '\n' && letter.is_whitespace(), "");
    text.lines().any(|line| FRAMING_HEADERS.iter().any(|name| line.starts_with(name)))
}

/// The received bytes less the malformed headers, or None until the final head has ended.
fn clean(received: &[u8]) -> Option<Cow<'_, [u8]>> {
    let line_end = |start: usize| memchr::memchr(b'\n', &received[start..]).map(|at| start + at + 1);
    let (mut kept, mut kept_until, mut at) = (Vec::new(), 0, 0);
    // What is not HTTP is for hyper to name.
    while received[at..].iter().zip(b"HTTP/").all(|(byte, wanted)| byte == wanted) {
        let is_interim = matches!(received.get(at + 9..at + 12)?, code @ [b'1', ..] if code != b"101");
        at = line_end(at)?;
        loop {
            let start = at;
            at = line_end(at)?;
            if matches!(received[start..at], [b'\n'] | [b'\r', b'\n']) {
                break;
            }
            let mut is_malformed = !is_well_formed(&received[start..at]);
            while matches!(received.get(at)?, b' ' | b'\t') {
                at = line_end(at)?;
                is_malformed = true;
            }
            if is_malformed && !concerns_framing(&received[start..at]) {
                kept.extend_from_slice(&received[kept_until..start]);
                kept_until = at;
            }
        }
        if !is_interim {
            break;
        }
    }
    Some(if kept_until == 0 { received.into() } else { [&kept, &received[kept_until..]].concat().into() })
}

impl<S> LenientHead<S> {
    pub fn new(socket: S, expects_head: Arc<AtomicBool>) -> Self {
        Self { socket, expects_head, partial: Vec::new(), cleaned: Bytes::new() }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for LenientHead<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (this, start) = (self.get_mut(), buffer.filled().len());
        while this.cleaned.is_empty() {
            ready!(Pin::new(&mut this.socket).poll_read(cx, buffer))?;
            let read = &buffer.filled()[start..];
            if !this.expects_head.load(Relaxed)
                || this.partial.is_empty() && matches!(clean(read), Some(Cow::Borrowed(_)))
            {
                this.expects_head.store(false, Relaxed);
                return Poll::Ready(Ok(()));
            }
            this.partial.extend_from_slice(read);
            let is_hopeless = read.is_empty() || this.partial.len() > READ_BUFFER;
            if let Some(cleaned) = clean(&this.partial).or(is_hopeless.then(|| this.partial[..].into())) {
                this.cleaned = cleaned.into_owned().into();
                this.partial = Vec::new();
                this.expects_head.store(false, Relaxed);
            }
            buffer.set_filled(start);
        }
        buffer.put_slice(&this.cleaned.split_to(this.cleaned.len().min(buffer.remaining())));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for LenientHead<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn the_outcome_does_not_depend_on_how_the_reply_is_cut() {
        let received = b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nA : 1\r\nB: 2\r\nC: 3\r\n 4\r\nContent-Length : 5\r\n\r\nD E\r\n";
        for cut in 0..received.len() {
            let mut socket = LenientHead::new(received[..cut].chain(&received[cut..]), Arc::new(true.into()));
            let mut read = String::new();
            socket.read_to_string(&mut read).await.unwrap();
            assert_eq!(
                read,
                "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nB: 2\r\nContent-Length : 5\r\n\r\nD E\r\n"
            );
        }
    }
}
