//! A proxy with a TLS listener, and HTTP/2 clients for it.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Empty;
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{Authority, Browser, Launch, World, start_sim};

pub async fn secure_listener(authority: &Authority, changes: &str) -> (World, Browser) {
    let world = World::launch(start_sim().await, changes, Launch::default().with_tls(authority)).await;
    let browser = world.proxy.browser().trusting(authority).signed_in("editor").await;
    (world, browser)
}

pub async fn connect_h2(world: &World, authority: &Authority) -> std::io::Result<TlsStream<TcpStream>> {
    let mut tls = authority.client_config();
    tls.alpn_protocols = vec![b"h2".into()];
    TlsConnector::from(Arc::new(tls))
        .connect("localhost".try_into().unwrap(), TcpStream::connect(&world.proxy.address).await?)
        .await
}

pub async fn h2_client(world: &World, authority: &Authority) -> SendRequest<Empty<Bytes>> {
    h2_client_with_window(world, authority, 2 << 20).await
}

/// A reply that is not read stops after `window` bytes.
pub async fn h2_client_with_window(world: &World, authority: &Authority, window: u32) -> SendRequest<Empty<Bytes>> {
    let socket = TokioIo::new(connect_h2(world, authority).await.unwrap());
    let mut builder = http2::Builder::new(TokioExecutor::new());
    let (sender, connection) = builder.initial_stream_window_size(window).handshake(socket).await.unwrap();
    tokio::spawn(connection);
    sender
}

pub fn h2_get(browser: &Browser, path: &str) -> http::Request<Empty<Bytes>> {
    http::Request::get(format!("https://localhost{path}"))
        .header("cookie", browser.cookies())
        .body(Empty::new())
        .unwrap()
}
