//! One client's connection, and the limits on it.

use std::{
    convert::Infallible,
    net::IpAddr,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use http::{HeaderValue, StatusCode, Version, header};
use hyper::{
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    net::TcpStream,
    sync::OwnedSemaphorePermit,
    time::{Instant, sleep, timeout},
};

use super::{
    client_stream::{ClientStream, Congestion, Linger},
    http2_reply::{Http2Body, StreamExecutor},
    reply_charge::tie_charge,
    shared::Shared,
    workers::WorkerThread,
};
use crate::{
    config::Limits,
    http::{client::connect::Socket, headers, write_batch::Writer},
    proxy,
    system::lock,
};

/// The request line and the headers together.
const MAX_HEAD_LEN: usize = 96 << 10;
/// Bounds what one connection holds of a request, and of a reply that its client is slow to take.
const BUFFER: usize = 128 << 10;
const MAX_STREAMS: u32 = 100;
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 20;
const STREAM_SEND_BUFFER: usize = 64 << 10;

/// What the replies on one connection need to know of it.
struct Client {
    peer: IpAddr,
    writer: Writer,
    congestion: Arc<Congestion>,
}

/// A client that fails harms only itself, so no error is reported but a request that cannot be read.
pub async fn serve(
    socket: std::net::TcpStream,
    peer: IpAddr,
    permit: OwnedSemaphorePermit,
    thread: Arc<WorkerThread>,
    shared: Arc<Shared>,
) {
    shared.process.metrics.connections.inc();
    let counted = scopeguard::guard((thread.clone(), shared.process.metrics.connections.clone()), |(thread, open)| {
        thread.open_connections.fetch_sub(1, Relaxed);
        open.dec();
    });
    let Ok(socket) = socket.set_nodelay(true).and_then(|()| TcpStream::from_std(socket)) else { return };
    // The kernel would take megabytes for a stalled reader, and a container's limit counts those too.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(BUFFER as u32);
    let limits = &shared.startup_config.limits;
    let socket = ClientStream::new(socket, limits.send_timeout, (counted, permit));
    let client = Client { peer, writer: socket.writer(), congestion: socket.congestion.clone() };
    // Boxed, so that a connection takes the memory of its own protocol only.
    let Some(certificate) = &shared.certificate else {
        return Box::pin(serve_http1(socket, &client, &thread, &shared)).await;
    };
    let Ok(Ok(socket)) = Box::pin(timeout(limits.request_timeout, certificate.acceptor.accept(socket))).await else {
        return;
    };
    let mut socket = Box::new(socket);
    if socket.get_ref().1.alpn_protocol() == Some(b"h2") {
        socket.get_mut().0.linger = Linger::UntilClosed;
        Box::pin(serve_http2(socket, &client, &thread, &shared)).await;
    } else {
        Box::pin(serve_http1(socket, &client, &thread, &shared)).await;
    }
}

async fn serve_http1(
    socket: impl Socket + 'static,
    &Client { peer, ref writer, ref congestion }: &Client,
    thread: &WorkerThread,
    shared: &Shared,
) {
    let service = service_fn(|request| async move {
        let mut reply = proxy::handle(&thread.worker.load_full(), request, peer).await;
        if shared.is_draining.load(Relaxed) && reply.status() != StatusCode::SWITCHING_PROTOCOLS {
            reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        // Such a reply ends with its connection, so only a reset can say that it broke off.
        if reply.version() == Version::HTTP_10 && reply.body().length().is_none() {
            writer.reset_unless_shut_down();
        }
        Ok::<_, Infallible>(tie_charge(reply, congestion))
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(shared.startup_config.limits.request_timeout)
        .max_header_size(MAX_HEAD_LEN)
        .max_buf_size(BUFFER);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), service).with_upgrades());
    tokio::select! {
        biased;
        outcome = connection.as_mut() => {
            if let Err(error) = outcome && error.is_parse() {
                proxy::log_unreadable(&thread.worker.load(), peer, &error);
            }
            return;
        }
        () = shared.closed() => connection.as_mut().graceful_shutdown(),
    }
    drop(connection.await);
}

/// Sends no keep-alive pings. One would wait behind a slow reader's download, time out and cut it off.
async fn serve_http2(
    socket: impl Socket + 'static,
    &Client { peer, ref writer, ref congestion }: &Client,
    thread: &WorkerThread,
    shared: &Shared,
) {
    let Limits { request_timeout: max_wait, send_timeout, .. } = shared.startup_config.limits;
    // Each request holds a clone until its reply has ended.
    let (last_request, opened) = (Arc::new(std::sync::Mutex::new(None)), Instant::now());
    let is_busy = || Arc::strong_count(&last_request) > 1;
    let service = service_fn(|request| {
        let (worker, last_request, congestion) = (thread.worker.load_full(), last_request.clone(), congestion.clone());
        // Boxed, because hyper moves this future several times on its way into a task.
        Box::pin(async move {
            let mut reply = proxy::handle(&worker, request, peer).await;
            headers::detach_from_read_buffer(reply.headers_mut());
            *lock(&last_request) = Some(Instant::now());
            Ok::<_, Infallible>(tie_charge(reply, &congestion).map(|body| Http2Body::new(body, last_request)))
        })
    });
    let mut builder = http2::Builder::new(StreamExecutor { max_wait: send_timeout, congestion: congestion.clone() });
    builder
        .timer(TokioTimer::new())
        .max_concurrent_streams(MAX_STREAMS)
        // A map that is panned cancels all of its requests at once.
        .max_pending_accept_reset_streams(2 * MAX_STREAMS as usize)
        .max_header_list_size(MAX_HEAD_LEN as u32)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(STREAM_SEND_BUFFER);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), service));
    // HTTP/2 has no timeout for a head, so a connection that brings no request is asked to leave.
    let idle = async {
        while is_busy() || lock(&last_request).unwrap_or(opened).elapsed() < max_wait {
            sleep(max_wait.min(Duration::from_secs(5))).await;
        }
    };
    tokio::select! {
        _ = connection.as_mut() => return,
        () = idle => {}
        () = shared.closed() => {}
    }
    // hyper would wait for ever for a client that has not even sent its preface.
    if !is_busy() && lock(&last_request).is_none() {
        return;
    }
    connection.as_mut().graceful_shutdown();
    // The client closes the connection once it has read everything, unless it has vanished.
    let abandoned = async {
        let mut progress = None;
        while progress.replace(writer.progress()) != progress || is_busy() {
            sleep(send_timeout).await;
        }
    };
    tokio::select! {
        _ = connection => {}
        () = abandoned => {}
    }
}
